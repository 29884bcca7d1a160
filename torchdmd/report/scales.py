"""The picture of a multiresolution fit."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchdmd.models.multiresolution import MultiresolutionDMD
from torchdmd.report.canvas import array, panels, plain


def time_frequency_figure(model: MultiresolutionDMD, unit: str | None = None) -> Figure:
    """Each mode of a `MultiresolutionDMD` as a bar across its window, at its frequency."""
    figure, ((axes,),) = panels(1, 1, 8.0, 4.2)
    start, stop, frequency, amplitude = (
        array(values)[::-1]
        for values in (model.start, model.stop, model.frequency, model.amplitude)
    )
    ends = np.stack([np.c_[start, abs(frequency)], np.c_[stop, abs(frequency)]], 1)
    bars = LineCollection(
        list(ends), array=amplitude, cmap="magma_r", linewidths=5, capstyle="butt"
    )
    bars.set_clim(0, amplitude.max(initial=1e-300))
    axes.add_collection(bars)
    unit, duration = plain(unit or "unit of time"), stop.max(initial=model.dt)
    axes.set_yscale("symlog", linthresh=10.0 ** -np.ceil(np.log10(duration) - 0.3), linscale=0.5)
    axes.set(xlabel=f"time ({unit})", ylabel=f"frequency (cycles per {unit})")
    axes.set(xlim=(0, duration), ylim=(-0.03 / duration, 0.7 / model.dt))
    figure.colorbar(bars, label="amplitude")
    return figure
