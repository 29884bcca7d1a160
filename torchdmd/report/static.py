"""The figure of a place's static fields."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from torchdmd.io.grid import of_the_grid
from torchdmd.io.layout import Layout
from torchdmd.report.canvas import BLUE, in_two_columns, plain
from torchdmd.report.places import Places, limits

_SHOWN = 6


def static_figure(static: np.ndarray, names: Sequence[str], layout: Layout) -> Figure:
    """(fields, *grid), blank outside the place. `layout` is that of a state there."""
    grid, shown = of_the_grid(layout), static[:_SHOWN]
    figure, panels = in_two_columns(len(shown), 3.4)
    figure.set_layout_engine("compressed")
    for number, (panel, field) in enumerate(zip(panels, shown, strict=True)):
        values = np.where(grid.mask, field, np.nan).ravel()
        if grid.is_picture:
            image = Places(grid).paint(panel, values, "cividis", limits(values))
            figure.colorbar(image, ax=panel, shrink=0.8)
        else:
            panel.plot(values, color=BLUE)
            panel.set_xlabel("cell")
        name = names[number] if len(names) == len(static) else f"static field {number}"
        panel.set_title(plain(name[:60]), fontsize=10)
    return figure
