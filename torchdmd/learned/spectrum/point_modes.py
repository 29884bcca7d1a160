"""The spectrum of a global model, and its linear forecast."""

import torch
from torch import Tensor

from torchdmd._support.tensors import fitting
from torchdmd.learned.dynamics import BLOCK_ROWS, Dynamics, LatentPairs
from torchdmd.learned.encoded_runs import EncodedRuns
from torchdmd.learned.spectrum.modes import Modes
from torchdmd.learned.spectrum.series import MOST_ROWS, Series, last_starts
from torchdmd.linalg.delays import spread_over
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.places.point import BOUND
from torchdmd.spectrum import MappedSpectrum, Spectrum
from torchdmd.stages.features import Map

_ANCHORS = 1024
_HELD_OUT_PAIRS = 1024
_FEWEST_FREE_STEPS = 32
_MOST_FREE_STEPS = 128
_FADED = 0.1  # Between those, a free response ends where its spread falls to this share.
_NEAREST = 0.1  # of the anchors


class PointModes(Modes):
    """The anchors are a sample of the training's latent states."""

    readout: Tensor  # the least-squares map from ψ to what the decoder gives
    bound: Tensor  # A linear forecast of that stays within ± this. If empty, z is decoded instead.
    _exact = ("readout", "bound")

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)

    def take(self, dynamics: Dynamics, pairs: LatentPairs, targets: Tensor) -> None:
        """From the pairs that K was fitted to, and what the decoder is to give before each."""
        rows = torch.cat([pairs.before, pairs.controls], -1)
        self._store(
            anchors=rows[:: len(rows) // _ANCHORS + 1],
            readout=_readout(dynamics, rows[:, 0], targets),
            bound=BOUND * targets.abs().amax(0),
        )

    def postpone(self, dynamics: Dynamics, z: Tensor, runs: EncodedRuns, inputs: int) -> None:
        """The fit to these runs, which have this z. So many of their controls are inputs."""
        if not dynamics.controls:
            dynamics.operator.postpone(dynamics.series_of_rows(z, runs.targets, runs.lengths))
            return
        starts = last_starts(runs.followed_by(1), _HELD_OUT_PAIRS)
        pairs = LatentPairs.of_rows(z[starts], runs.controls[starts], z[starts + 1])
        self.hold_out(_at_mean_inputs(dynamics, pairs, inputs))
        dynamics.operator.postpone()

    def forget_inputs(self, dynamics: Dynamics, inputs: int) -> None:
        """Those of the anchors, since no file may hold rows of the data."""
        anchors = self.anchors.clone()
        anchors[..., dynamics.features : dynamics.features + inputs] = 0
        self._store(anchors=anchors)

    def linear_forecast(self, dynamics: Dynamics, z: Tensor, u: Tensor) -> Tensor:
        """From z (..., 1, m), with a step for each row of the controls."""
        batch = torch.broadcast_shapes(z.shape[:-2], u.shape[:-2])
        features = dynamics.features_of_rows(z[..., 0, :].expand(*batch, -1), u[..., 0, :])
        targets = dynamics.operator.linear_rollout(features, u.shape[-2], self.readout.mT)
        bound = self.bound.to(targets.dtype)
        return targets.clamp(-bound, bound)

    def free_response(
        self, dynamics: Dynamics, held: Tensor, parameters: int, decode: Map
    ) -> Series:
        """From the runs with the nearest parameters: others may have states that these lack."""
        z, u = self.anchors.split([dynamics.features, dynamics.controls], -1)
        held = held.to(z)
        if parameters:
            distances = (u[:, 0] - held)[:, -parameters:].norm(dim=1)
            z = z[distances <= distances.quantile(_NEAREST)]
        z = spread_over(z, MOST_ROWS // _FEWEST_FREE_STEPS)
        paths = dynamics.relifted(z, held.expand(_MOST_FREE_STEPS, -1))
        # Far below the amplitudes of its data, a model's errors outweigh what it has learned.
        spreads = decode(paths).var(0, correction=0).sum(1).sqrt()
        steps = max(int((spreads > _FADED * spreads[0]).sum()), _FEWEST_FREE_STEPS)
        runs = spread_over(paths[:, :steps], MOST_ROWS // steps)
        rows = runs.flatten(0, 1)
        return Series.of(dynamics.features_of_rows(rows, held), decode(rows), [steps] * len(runs))

    def refit_at_full_rank(self, dynamics: Dynamics, parameter: Tensor) -> None:
        """An operator on all of ψ, at another scaled parameter."""
        z, u = self.anchors.split([dynamics.features, dynamics.controls], -1)
        u = torch.cat([u[..., : -len(parameter)], parameter.to(u).expand(len(u), 1, -1)], -1)
        steps = (z, dynamics.relifted(z, u))
        before, after = (dynamics.features_of(each, u)[:, 0] for each in steps)
        L = NormalEquations.of(before, after).solve(dynamics.ridge)
        given = 1 + dynamics.features + dynamics.controls
        L[:, :given] = dynamics.L[:, :given]
        dynamics.operator.take_full_rank(L)

    def spectrum(self, dynamics: Dynamics, held: Tensor, decode: Map, is_stale: bool) -> Spectrum:
        readout = self.readout
        if is_stale:
            rows = self.anchors[:, 0]
            with fitting(rows.device):
                readout = _readout(dynamics, rows, decode(rows[:, : dynamics.features]))

        def lift(window: Tensor) -> Tensor:
            return dynamics.features_of_rows(window[..., 0, :], held).detach()

        return MappedSpectrum(dynamics.operator.spectrum_of(readout.mT), lift, lambda modes: modes)


def _readout(dynamics: Dynamics, rows: Tensor, targets: Tensor) -> Tensor:
    """From rows [z, u]."""
    z, u = rows.split([dynamics.features, dynamics.controls], 1)
    blocks = zip(*(part.split(BLOCK_ROWS) for part in (z, u, targets)), strict=True)
    lifted = ((dynamics.features_of_rows(z, u), wanted) for z, u, wanted in blocks)
    return NormalEquations.of_blocks(lifted).solve()


def _at_mean_inputs(dynamics: Dynamics, pairs: LatentPairs, inputs: int) -> LatentPairs:
    """With the same misses, since no file may hold rows of the data."""
    controls = pairs.controls.clone()
    controls[..., :inputs] = 0
    with_them, without = (dynamics.relifted(pairs.before, u) for u in (pairs.controls, controls))
    return LatentPairs(pairs.before, controls, pairs.after + (without - with_them)[:, 0])
