"""What a model keeps for its spectrum, so that it needs no data once it is saved."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdmd._support.module import Model
from torchdmd.learned.dynamics import Dynamics, LatentPairs
from torchdmd.learned.spectrum.series import MOST_ROWS, Series
from torchdmd.linalg.delays import spread_over
from torchdmd.spectrum import Spectrum
from torchdmd.stages.features import Map


class Modes(Model, ABC):
    """With controls, the spectrum is fitted to the model's own runs while those are held."""

    anchors: Tensor  # windows of z from which such runs start, with any controls beside z
    held_out: Tensor  # pairs that judge the fit, as rows [before, controls, after]

    def __init__(self) -> None:
        super().__init__()
        self._declare("anchors", "held_out")

    @abstractmethod
    def free_response(
        self, dynamics: Dynamics, held: Tensor, parameters: int, decode: Map
    ) -> Series:
        """Those runs. So many of the `held` controls are parameters. `decode` takes z."""

    @abstractmethod
    def spectrum(self, dynamics: Dynamics, held: Tensor, decode: Map, is_stale: bool) -> Spectrum:
        """Its amplitudes are of windows of z, and its modes are what `decode` gives."""

    def hold_out(self, pairs: LatentPairs) -> None:
        self._store(held_out=torch.cat([part.flatten(1) for part in pairs], 1))

    def held_out_pairs(self, dynamics: Dynamics) -> LatentPairs:
        delays, features = dynamics.delays, dynamics.features
        controls = (self.held_out.shape[1] - features) // delays - features
        before, u, after = self.held_out.split([delays * features, delays * controls, features], 1)
        window = (len(after), delays)
        return LatentPairs(before.view(*window, features), u.view(*window, controls), after)

    def held_out_steps(self, dynamics: Dynamics, held: Tensor) -> list[Tensor] | None:
        """ψ at the `held` controls, as rows: before, after, and after the model's own step."""
        if not len(self.held_out):
            return None
        before, u, after = self.held_out_pairs(dynamics)
        steps = [before]
        for newest in (after[:, None], dynamics.relifted(before, u)):
            steps.append(torch.cat([before[:, 1:], newest], 1))
        lifted = (dynamics.place.with_data(dynamics.features_of(each, held)) for each in steps)
        return [spread_over(each.flatten(0, 1), MOST_ROWS) for each in lifted]
