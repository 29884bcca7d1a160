"""The spectrum of a local model: that of one operator, which all sites share."""

import math
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor

from torchdmd._support.module import evaluating
from torchdmd._support.tensors import full_precision
from torchdmd.learned.dynamics import BLOCK_ROWS, Dynamics
from torchdmd.learned.spectrum.modes import Modes
from torchdmd.learned.spectrum.series import MOST_ROWS, Series
from torchdmd.linalg.delays import spread_over
from torchdmd.places.domain import Domain
from torchdmd.spectrum import SharedSpectrum, Spectrum
from torchdmd.stages.features import Map

_FREE_STEPS = 64
_FREE_RUNS = 6
_SETTLING_STEPS = 3
_FEWEST_FOR_A_MEAN = 3
_MOST_SAMPLED_SITES = 4096


class FieldModes(Modes):
    """A mode is the pattern that its eigenfunction most often makes across the sites.

    z is the data itself here. So the anchors are the model's own states, and no file gets the
    held-out pairs.
    """

    def take(self, dynamics: Dynamics, windows: Tensor) -> None:
        """Anchors like these windows: mixtures of two, after some steps of the model."""
        stride = math.ceil(len(windows) / dynamics.frames_a_block)
        mean = windows.mean(0)
        others = windows.roll(len(windows) // 2, 0)[::stride]
        mixtures = mean + (windows[::stride] + others - 2 * mean) / math.sqrt(2)
        at_rest = windows.new_zeros(2 * dynamics.delays - 1 + _SETTLING_STEPS, dynamics.controls)
        self._store(anchors=dynamics.relifted(mixtures, at_rest)[:, -dynamics.delays :])

    def forget(self) -> None:
        """They are of another place."""
        self._store(anchors=self.anchors.new_empty(0), held_out=self.held_out.new_empty(0))

    def series_of(
        self, dynamics: Dynamics, runs: Iterable[Iterable[Tensor]], held: Tensor, rows: int
    ) -> Series:
        """About so many rows of some sites, from each run's frames, at controls `held`."""
        place, delays = cast(Domain, dynamics.place), dynamics.delays
        crop = place.middle(_MOST_SAMPLED_SITES)
        surroundings = dynamics.surroundings(crop)
        u = held.to(dynamics.dtype).expand(1, delays, -1)
        cropped = [
            torch.stack([z.view(-1, place.channels)[crop[0]].to(u) for z in frames])
            for frames in runs
        ]
        lengths = [len(frames) - delays + 1 for frames in cropped]
        has_data = place.present.flatten(0, -2)[crop.flatten()].any(1).nonzero()[:, 0]
        sampled = spread_over(has_data, max(rows // sum(lengths), 1))
        blocks = []
        with full_precision(dynamics.device), evaluating(dynamics.network):
            for frames in cropped:
                for block in frames.unfold(0, delays, 1).split(
                    math.ceil(BLOCK_ROWS / crop.numel())
                ):
                    lifted = dynamics.lift(block.unbind(-1), u, surroundings)
                    blocks.append(lifted.flatten(1, -2)[:, sampled])
        features = torch.cat(blocks)
        return Series.of_patches(features, features[..., 1 : 1 + place.channels], lengths)

    def free_response(
        self, dynamics: Dynamics, held: Tensor, parameters: int, decode: Map
    ) -> Series:
        u = held.expand(2 * (dynamics.delays - 1) + _FREE_STEPS, -1)
        starts = spread_over(self.anchors[..., : dynamics.features], _FREE_RUNS)
        runs = (dynamics.relifted(window, u) for window in starts)
        return self.series_of(dynamics, runs, held, MOST_ROWS)

    def held_out_steps(self, dynamics: Dynamics, held: Tensor) -> list[Tensor] | None:
        """They serve one spectrum, so that a model and its file give the same later ones."""
        steps = super().held_out_steps(dynamics, held)
        self._store(held_out=self.held_out.new_empty(0))
        return steps

    def spectrum(self, dynamics: Dynamics, held: Tensor, decode: Map, is_stale: bool) -> Spectrum:
        @torch.no_grad()
        def by_site(windows: Tensor) -> Tensor:
            return dynamics.features_of(windows, held)

        samples = by_site(self.anchors[..., : dynamics.features]).transpose(0, 1)
        latent = dynamics.operator.latent_of(samples)
        if latent.shape[1] >= _FEWEST_FOR_A_MEAN:  # Modes move about each site's own.
            latent = latent - latent.mean(1, keepdim=True)
        present = dynamics.place.unmasked(samples.new_ones(dynamics.features))
        of_a_site = dynamics.operator.spectrum_of(dynamics.to_channels)
        return SharedSpectrum(of_a_site, latent, present, by_site)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "held_out"] = self.held_out.new_empty(0)
