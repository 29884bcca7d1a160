"""Train each config's networks for equal time, with the operator in closed form or as a parameter.

Both sides share the networks, the loss, the optimizer and the schedule. Each takes the best of the
same learning rates on validation data, and the parameter then takes the best of three rates of
its own. Time is the processor time of one thread.
"""

import math
import statistics
import time
from functools import partial

import torch
import yaml
from torch import Tensor, nn

from experiments import common
from experiments.configs import SYSTEMS
from torchdmd.functional import rollout
from torchdmd.lightning import KoopmanAutoencoder, TrajectoryDataModule
from torchdmd.lightning.data import Windows
from torchdmd.lightning.soap import soap
from torchdmd.report.canvas import BLUE, ORANGE, panels, save_png

RATES = (3e-3, 1e-2, 3e-2, 1e-1)
GAINS = (10.0, 0.1)  # how much faster than the networks the trained operator learns
SIDES = {"closed form": BLUE, "parameter": ORANGE}
POINTS = 8


class TrainedOperator(nn.Module):
    """A = I + dt · G from G = 0, as is usual; below full rank, between trained bases R and L."""

    def __init__(self, size: int, rank: int | None, dt: float) -> None:
        super().__init__()
        self.dt, self.inputs, rank = dt, 0, rank or size
        self.generator = nn.Parameter(torch.zeros(rank, rank))
        self.R, self.L = (nn.Parameter(torch.eye(size, rank), rank < size) for _ in "RL")

    def forward(
        self, history: Tensor, steps: int, x0: Tensor | None = None, inputs: None = None
    ) -> Tensor:
        L = self.L + self.dt * self.L @ self.generator
        start = history[:, -1] if x0 is None else x0
        return rollout(self.R, L.mT @ self.R, L, start, steps)


def train(
    side: str,
    settings: dict,
    data: TrajectoryDataModule,
    rate: float,
    seed: int,
    budget: float,
    part: list,
    gain: float = 1.0,
) -> list[float]:
    """The rollout error on `part`, at evenly spaced times."""
    torch.manual_seed(seed)
    module = KoopmanAutoencoder(data.shape, **settings)
    module.scale_by(data.shift, data.scale)
    if side == "parameter":
        module.layer = TrainedOperator(module.layer.features, module.layer.rank, gain * data.dt)
    optimizer = soap(module.parameters(), rate)
    windows, held_out = Windows(data.train, data.steps + 1), Windows(part, data.steps + 1)
    truth = held_out[torch.arange(min(len(held_out), 1000))]
    errors, spent, step = [], 0.0, 0
    while len(errors) < POINTS:
        start, step = time.process_time(), step + 1
        schedule = min(step / 50, 1) * (1 + math.cos(math.pi * min(spent / budget, 1))) / 2
        optimizer.param_groups[0]["lr"] = rate * schedule
        optimizer.zero_grad()
        try:
            module.training_step(
                windows[torch.randint(len(windows), (data.batch_size,))], 0
            ).backward()
        except ValueError:  # diverged
            return errors + [math.inf] * (POINTS - len(errors))
        optimizer.step()
        spent += time.process_time() - start
        if spent >= budget * (len(errors) + 1) / POINTS:
            with torch.no_grad():
                if side == "closed form":
                    sample = windows[torch.randperm(len(windows))[: 16 * data.batch_size]]
                    module.layer.recompute(module.dictionary(sample))
                errors.append(
                    (module(truth[:, 0], data.steps) - truth[:, 1:]).square().mean().item()
                )
    return errors


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=12.0)
    parser.add_argument("names", nargs="*", default=SYSTEMS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    budget = arguments.seconds
    figure, axes = panels(2, 3, 3.3, 2.8)

    def study(name: str, panel) -> list[object]:
        config = yaml.safe_load((common.ROOT / "configs" / f"{name}.yaml").read_text())
        data, row = TrajectoryDataModule(**config["data"]), [name]
        for side, color in SIDES.items():
            run = partial(train, side, config["model"], data)
            trials = {(r, 1.0): run(r, 9, budget / 3, data.val)[-1] for r in RATES}
            rate, gain = min(trials, key=trials.get)
            if side == "parameter":
                trials |= {(rate, g): run(rate, 9, budget / 3, data.val, g)[-1] for g in GAINS}
                rate, gain = min(trials, key=trials.get)
            curves = [run(rate, seed, budget, data.test, gain) for seed in range(3)]
            for seed, curve in enumerate(curves):
                times = [budget * (point + 1) / POINTS for point in range(POINTS)]
                panel.semilogy(times, curve, color=color, label=None if seed else side)
            finals = sorted(curve[-1] for curve in curves)
            row += [f"{statistics.median(finals):.1e} ({finals[0]:.1e} to {finals[-1]:.1e})", rate]
        panel.set(title=name, xlabel="seconds", ylabel="test MSE")
        return [*row, gain]

    header = ["system", "closed form", "its rate", "parameter", "its rate", "its gain"]
    common.show(header, map(study, arguments.names, axes.flat))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save_png(figure, arguments.out / "closed_form_vs_parameter.png")


if __name__ == "__main__":
    main()
