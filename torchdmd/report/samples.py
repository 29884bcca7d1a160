"""Some sampled futures beside the truth, and the rank histogram of many."""

import numpy as np
from matplotlib.figure import Figure

from torchdmd.evaluation.sampled import Sampled
from torchdmd.evaluation.scores import Example
from torchdmd.io.layout import Layout
from torchdmd.report.canvas import BLUE, GREY, ORANGE, array, panels, plain
from torchdmd.report.forecasts import Frames, feature_name
from torchdmd.report.timeline import Timeline


def samples_figure(sampled: Sampled, layout: Layout, timeline: Timeline) -> Figure:
    """Fields at the last step, or else the liveliest feature."""
    if not layout.is_picture:
        return _series(sampled, layout, timeline)
    truth, last = sampled.truth, len(sampled.truth) - 1
    frames = Frames(Example(0, 0, truth[:0], truth, truth, None), layout, timeline, [last])
    figure, axes = panels(2, 2, 4.6, 2.8)
    titles = ["truth", *(f"sample {number + 1}" for number in range(len(sampled.shown)))]
    drawn = [
        frames.paint(panel, states[last], f"{title}, {last + 1} step(s) ahead")
        for panel, states, title in zip(axes.flat, [truth, *sampled.shown], titles, strict=True)
    ]
    frames.add_scale(figure, drawn[0][0], axes)
    return figure


def _series(sampled: Sampled, layout: Layout, timeline: Timeline) -> Figure:
    truth, shown = array(sampled.truth), array(sampled.shown)
    feature, ahead = int(shown.var(0).mean(0).argmax()), timeline.dt * np.arange(1, len(truth) + 1)
    figure, ((axes,),) = panels(1, 1, 9.2, 3.0)
    marker = "." if len(truth) < 20 else None
    lines = axes.plot(ahead, shown[..., feature].T, color=ORANGE, marker=marker, linewidth=1)
    data = axes.plot(ahead, truth[:, feature], color=GREY, marker=marker, linewidth=2)
    axes.set(
        xlabel=f"time ahead ({timeline.name})", title=plain(feature_name(layout, feature)[:60])
    )
    figure.legend([*data, lines[0]], ["data", "samples"], loc="outside right upper", frameon=False)
    return figure


def ranks_figure(sampled: Sampled) -> Figure:
    shares = array(sampled.ranks)
    figure, ((axes,),) = panels(1, 1, 9.2, 2.6)
    axes.bar(range(len(shares)), shares, color=BLUE)
    axes.axhline(1 / len(shares), color=GREY, linestyle="--")
    axes.set(xlabel="samples below the true value", ylabel="share", xticks=range(len(shares)))
    return figure
