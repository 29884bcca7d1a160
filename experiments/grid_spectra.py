"""Draw the spatial spectra of long forecasts beside the truth's, and print their spreads."""

import matplotlib.pyplot as plt
import numpy as np

import torchdmd
from experiments import common
from experiments.suite import grids
from torchdmd.report.canvas import GREY, ORANGE
from torchdmd.systems import fields

LONG_RUNS = ("turbulence", "spirals")
LONG_STEPS = 1000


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
    task = grids.split(name, folder)
    if name == "turbulence":
        return task.given
    runs = fields.spirals(length=8 + LONG_STEPS).states
    unit = grids.runs_of(name, folder).std()
    return runs[-len(task.scored) :, -LONG_STEPS // 2 :] / unit


def second_half_of_a_forecast(name, folder):
    task = grids.split(name, folder)
    model = torchdmd.learn(task.given, task.steps, quiet=True)
    history = task.scored[:, : max(8, model.context)]
    forecast = model.forecast(history, LONG_STEPS).numpy()[:, LONG_STEPS // 2 :]
    print(f"{name} keeps {forecast.std() / task.given.std():.1%} of the spread")
    return forecast


def main():
    arguments = common.parser(__doc__, data=True).parse_args()
    figure, panels = plt.subplots(1, len(LONG_RUNS), figsize=(9, 3.2), layout="constrained")
    for axes, name in zip(panels, LONG_RUNS, strict=True):
        truth = simulated(name, arguments.data)[:, ::5]
        forecast = second_half_of_a_forecast(name, arguments.data)[:, ::5]
        has_walls = name != "turbulence"
        axes.loglog(*spectrum(truth, has_walls), color=GREY, linewidth=4, label="simulation")
        axes.loglog(*spectrum(forecast, has_walls), color=ORANGE, label="steps 500 to 1,000")
        axes.set(title=name, xlabel="cycles a cell", ylabel="variance", ylim=(1e-8, 1))
        axes.set_xticks([0.02, 0.05, 0.1, 0.2, 0.5], ["0.02", "0.05", "0.1", "0.2", "0.5"])
        axes.minorticks_off()
    panels[0].legend(frameon=False)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "grid_spectra.png")


if __name__ == "__main__":
    main()
