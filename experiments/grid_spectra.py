"""Draw spatial spectra of the long forecasts that `experiments.grids` kept, beside the truth."""

import matplotlib.pyplot as plt
import numpy as np

from experiments import common, grid_tasks
from experiments.grids import LONG_RUNS, LONG_STEPS
from torchdmd.report.canvas import GREY, ORANGE
from torchdmd.systems import fields


def spectrum(frames, has_walls):
    """The variance in each ring of wavenumbers. A field between walls is mirrored at them."""
    if has_walls:
        frames = np.concatenate([frames, frames[..., ::-1, :]], -2)
        frames = np.concatenate([frames, frames[..., ::-1]], -1)
    side = frames.shape[-1]
    power = np.abs(np.fft.fft2(frames, norm="forward")).reshape(-1, side, side) ** 2
    along = np.fft.fftfreq(side, 1 / side)
    rings = np.hypot(along[:, None], along).round().astype(int)
    variances = np.bincount(rings.ravel(), power.mean(0).ravel())[1 : side // 2]
    return np.arange(1, side // 2) / side, variances


def simulated(name, folder):
    """Turbulence is steady. Spirals keep growing, so the test runs are simulated on as far."""
    task = grid_tasks.task(name, folder)
    if name == "turbulence":
        return task.given
    runs = fields.spirals(length=8 + LONG_STEPS).states
    unit = grid_tasks.runs_of(name, folder).std()
    return runs[-len(task.scored) :, -LONG_STEPS // 2 :] / unit


def main():
    arguments = common.parser(__doc__, data=True).parse_args()
    figure, panels = plt.subplots(1, len(LONG_RUNS), figsize=(9, 3.2), layout="constrained")
    for axes, name in zip(panels, LONG_RUNS, strict=True):
        truth = simulated(name, arguments.data)[:, ::5]
        forecast = np.load(arguments.out / f"long_{name}.npy")[:, LONG_STEPS // 2 :: 5]
        has_walls = name != "turbulence"
        axes.loglog(*spectrum(truth, has_walls), color=GREY, linewidth=4, label="simulation")
        axes.loglog(*spectrum(forecast, has_walls), color=ORANGE, label="steps 500 to 1,000")
        axes.set(title=name, xlabel="cycles a cell", ylabel="variance", ylim=(1e-8, 1))
        axes.set_xticks([0.02, 0.05, 0.1, 0.2, 0.5], ["0.02", "0.05", "0.1", "0.2", "0.5"])
        axes.minorticks_off()
    panels[0].legend(frameon=False)
    figure.savefig(arguments.out / "grid_spectra.png")


if __name__ == "__main__":
    main()
