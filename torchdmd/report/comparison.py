"""The table and the figure of methods side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdmd.evaluation.comparison import Result
from torchdmd.report.canvas import BLUE, ORANGE, panels
from torchdmd.report.spectra import draw_errors
from torchdmd.report.tables import Table, number


def table(results: Sequence[Result], steps: int) -> Table:
    header = [
        "method",
        "rank",
        "ridge",
        "training",
        "held-out, 1 step",
        f"{steps} steps",
        "seconds",
    ]
    return Table(header, [[r.method, number(r.rank, 6), *map(number, r[2:7])] for r in results])


def figure(
    results: Sequence[Result], steps: int, curves: Mapping[str, tuple[Sequence[int], Any]]
) -> Figure:
    """Errors and time of each method, over the training error against rank."""
    whole, axes = panels(2, 4, 2.9, 4.6)
    shown = [result for result in results if result.rank is not None][::-1]
    titles = ("training error", "held-out, 1 step", f"held-out, {steps} steps", "seconds")
    colors = [ORANGE if result.method.startswith("optimal") else BLUE for result in shown]
    for column, (panel, title) in enumerate(zip(axes[0], titles, strict=True)):
        values = np.clip([result[3 + column] for result in shown], 1e-16, 1e6)
        panel.scatter(values, range(len(shown)), c=colors, zorder=3)
        panel.set_yticks(
            range(len(shown)), [result.method if column == 0 else "" for result in shown]
        )
        spread = len(values) and values.max() > 10 * values.min()
        panel.set(title=title, xscale="log" if spread else "linear")
        panel.grid(axis="y", color="#e6e6e6")
    grid = axes[1, 0].get_gridspec()
    for panel in axes[1]:
        panel.remove()
    below = whole.add_subplot(grid[1, :3])
    draw_errors(below, curves)
    below.set_title("training error against rank")
    legend = whole.add_subplot(grid[1, 3])
    legend.set_axis_off()
    legend.legend(*below.get_legend_handles_labels(), loc="center", frameon=False, fontsize=8)
    return whole
