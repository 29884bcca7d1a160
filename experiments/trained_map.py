"""`learn` with the map K from ψ to the change of z as a parameter, for comparison."""

import contextlib
from unittest import mock

import torch

from torchdmd.learned.dynamics import Dynamics
from torchdmd.learned.model import LearnedModel
from torchdmd.lightning import training
from torchdmd.training import loss
from torchdmd.training.kind import Fit


@contextlib.contextmanager
def trained_map(gearing):
    """The networks, the loss and the optimizer stay. K learns `gearing` times more slowly.

    The last fit, on all of the data, is left out: it would move z under that map.
    """
    module, solve = training.LearnedDMD, Dynamics.solve

    def with_a_last_layer(*arguments):
        built = module(*arguments)
        dynamics = built._trainee.model.dynamics  # noqa: SLF001
        layer = torch.nn.Linear(dynamics.size, dynamics.place.channels, bias=False)
        torch.nn.init.zeros_(layer.weight)
        dynamics.network.last_layer = layer
        return built

    def change_of(dynamics):
        return dynamics.network.last_layer.weight.mT / gearing

    def fit_dynamics(pairs, kind, recent, team):
        dynamics = kind.model.dynamics
        features = dynamics.lift(pairs.frames, pairs.controls, pairs.surroundings)
        change = change_of(dynamics)
        return Fit(change, (features @ change - pairs.changes) * pairs.scored)

    def solve_all_else(dynamics, *arguments):
        solve(dynamics, *arguments)
        dynamics.adopt_change(change_of(dynamics).double())

    with (
        mock.patch.object(training, "LearnedDMD", with_a_last_layer),
        mock.patch.object(loss, "fit_dynamics", fit_dynamics),
        mock.patch.object(Dynamics, "solve", solve_all_else),
        mock.patch.object(LearnedModel, "fit_observed"),
    ):
        yield
