"""`neuraloperator`'s Fourier neural operator, trained for a given time on a task on a grid.

It gets what helps our own network: the same frames as differences, a forecast of the change, and
rollouts that grow to 4 steps. Its weights are the best of ten validations, which are not timed.
"""

import copy
import math
import time
from typing import NamedTuple

import numpy as np
import torch
from neuralop.models import FNO

LONGEST_ROLLOUT = 4
VALIDATIONS = 10


class Settings(NamedTuple):
    modes: int
    width: int
    layers: int
    learning_rate: float
    batch: int


def network(settings, inputs, outputs, is_periodic):
    return FNO(
        n_modes=(settings.modes, settings.modes),
        in_channels=inputs,
        out_channels=outputs,
        hidden_channels=settings.width,
        n_layers=settings.layers,
        domain_padding=None if is_periodic else 0.1,
    )


def as_differences(frames):
    """The newest of some frames, and the changes between them, as channels."""
    return torch.cat([frames[-1], torch.stack(frames, 1).diff(dim=1).flatten(1, 2)], 1)


class Forecaster(torch.nn.Module):
    def __init__(self, task, delays, is_periodic, settings):
        super().__init__()
        self.delays = delays
        self.register_buffer("has_data", torch.tensor(task.has_data).float())
        variables = len(task.mean)
        self.network = network(settings, delays * variables, variables, is_periodic)

    def forward(self, history, steps):
        frames = list(torch.as_tensor(history, device=self.has_data.device).nan_to_num().unbind(1))
        for _ in range(steps):
            seen = as_differences(frames[-self.delays :])
            frames.append((frames[-1] + self.network(seen)) * self.has_data)
        return torch.stack(frames[self.delays :], 1)

    @torch.no_grad()
    def forecast(self, history, steps):
        return self(history, steps).cpu()


def trained(tuning, delays, is_periodic, settings, seconds, device):
    """On the first part of a task, judged on the second. Gives the model, its error, its steps."""
    torch.manual_seed(0)
    runs = torch.tensor(tuning.given, device=device).nan_to_num()
    model = Forecaster(tuning, delays, is_periodic, settings).to(device)

    def misses(which, rows):
        windows = runs[which, rows]
        return model(windows[:, :delays], rows.shape[1] - delays) - windows[:, delays:]

    def error():
        return tuning.error(model.forecast, delays)

    return optimised(model, misses, error, runs.shape[:2], settings, seconds)


def optimised(model, misses_of, error_of, sizes, settings, seconds):
    """`misses_of` takes the numbers of some runs and of their rows, of which there are `sizes`."""
    random, delays = np.random.default_rng(0), model.delays
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=1e-4)
    best, least = None, math.inf
    spent, steps, validated = 0.0, 0, 0
    while spent < seconds:
        start, progress = time.perf_counter(), spent / seconds
        rate = min((steps + 1) / 20, 1) * (1 + math.cos(math.pi * progress)) / 2
        optimizer.param_groups[0]["lr"] = settings.learning_rate * rate
        ahead = round(1 + (LONGEST_ROLLOUT - 1) * min(2 * progress, 1))
        which = random.integers(sizes[0], size=(settings.batch, 1))
        first = random.integers(sizes[1] - delays - ahead + 1, size=(settings.batch, 1))
        optimizer.zero_grad()
        misses_of(which, first + np.arange(delays + ahead)).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        spent += time.perf_counter() - start
        steps += 1
        if int(VALIDATIONS * spent / seconds) > validated:
            validated = int(VALIDATIONS * spent / seconds)
            error = error_of()
            if error < least:
                best, least = copy.deepcopy(model), error
    return best, least, steps
