"""The operator of a local learned model: one closed-form fit, in which every patch is a row."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchdmd._support.module import evaluating, frozen
from torchdmd._support.tensors import full_precision
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.delays import spread_over
from torchdmd.linalg.snapshots import spans
from torchdmd.operators.feature_fit import FeatureFit
from torchdmd.operators.learned_operator import LatentPairs, LearnedOperator
from torchdmd.operators.limiter import Extremes, Limiter
from torchdmd.operators.series import MOST_ROWS, Series
from torchdmd.spectrum import SharedSpectrum, Spectrum
from torchdmd.stages.observed import Observed
from torchdmd.stages.unet import UNet

_BLOCK_PATCHES = 2**14  # that pass through the network at once, outside training
_MOST_PLACES = 4096  # A larger grid shares each place among some patches.
_PLACE_GEARING = 0.2  # Each place has few rows, so its values must learn more slowly than the law.
_FREE_STEPS = 64
_FREE_RUNS = 6
_SETTLING_STEPS = 3
_FEWEST_FOR_A_MEAN = 3
_MOST_SAMPLED_PATCHES = 4096  # A spectrum looks at a box of so many.


class LocalDynamics(LearnedOperator, name="LocalDynamics"):
    """The fits on the features ψ = [1, z, Δz, u, g], which all patches of a field share.

    z are the patch's channels in the newest frame, Δz their changes between the earlier frames,
    and u the controls of all those frames. g are the features of a convolutional network that sees
    all this around the patch, and a few trained values for each place.

    A forecast takes only z from each step, passes it through a `Limiter`, and lifts it again.

    Args:
        grid: How many patches there are along each axis.
        wraps: For each axis, whether it is periodic.
        patch: How many cells a patch has along each.
        variables: How many values a cell has.
        delays: How many frames the network sees.
        controls: How many there are at each frame.
        width: Of the network on the grid itself, where it gives twice as many features.
        coarse_width: Of the network on its `levels` coarser grids.
        levels: See above.
        place_channels: How many trained values each place has.
        ridge: The relative penalty of the fit.
        dt: The time between snapshots.
        rank: A bound on that of A, or None to let held-out rows choose it.
    """

    present: Tensor  # 1 for a value of the data and 0 for a masked one, (*grid, channels)
    noise: Tensor  # The fit adds so much to every second window, and so learns to damp it.
    extremes: Tensor  # the training data's `Extremes`, stacked
    anchors: Tensor  # a few of its windows, (count, delays, features + controls)
    _arguments = (
        *("grid", "wraps", "patch", "variables", "delays", "controls"),
        *("width", "coarse_width", "levels", "place_channels", "ridge", "dt", "rank"),
    )
    relift = True

    def __init__(
        self,
        grid: list[int],
        wraps: list[bool],
        patch: list[int],
        variables: int,
        delays: int,
        controls: int,
        width: int,
        coarse_width: int,
        levels: int,
        place_channels: int,
        ridge: float,
        dt: float,
        rank: int | None = None,
    ) -> None:
        super().__init__(dt)
        self.grid = list(grid)
        self.wraps = list(wraps)
        self.patch = list(patch)
        self.variables = variables
        self.channels = channels = variables * math.prod(patch)
        self.delays = self.context = delays
        self.controls = controls
        self.width = width
        self.coarse_width = coarse_width
        self.levels = levels
        self.place_channels = place_channels
        self.ridge = ridge
        self.rank = rank
        self.features = math.prod(grid) * channels

        seen = delays * (channels + controls) + place_channels + 1  # The last is the mask.
        self.network = UNet(len(grid), seen, width, coarse_width, levels)
        # As a vector, these get no preconditioner from SOAP.
        count = math.prod(self._place_grid) * place_channels
        self.places = nn.ParameterList([nn.Parameter(torch.zeros(count))])
        self._declare("present", "noise", "extremes", "anchors")

    @property
    def size(self) -> int:
        return 1 + self.delays * (self.channels + self.controls) + 2 * self.width

    @property
    def frames_a_block(self) -> int:
        return math.ceil(_BLOCK_PATCHES / math.prod(self.grid))

    def mask(self, present: Tensor) -> None:
        """`present` says for each feature whether it holds data."""
        like = self.places[0]
        self._store(present=present.to(like).view(*self.grid, -1), noise=like.new_zeros(()))

    def surroundings(self, patches: Tensor | None = None) -> Tensor:
        """What the network knows of a place: (1, *grid, ·), or (batch, *crop, ·) for some crops.

        `patches` (batch, *crop) numbers theirs in the flattened grid.
        """
        if patches is None:
            patches = torch.arange(math.prod(self.grid), device=self.device).view(1, *self.grid)
        place, rest, stride = torch.zeros_like(patches), patches, 1
        for size, places in zip(reversed(self.grid), reversed(self._place_grid), strict=True):
            place = place + stride * (rest % size * places // size)
            rest = rest // size
            stride *= places
        trained = self.places[0].view(stride, self.place_channels).index_select(0, place.flatten())
        present = self.present.flatten(0, -2).index_select(0, patches.flatten())
        return torch.cat([_PLACE_GEARING * trained, present.mean(1, keepdim=True)], 1).view(
            *patches.shape, -1
        )

    def lift(self, frames: list[Tensor], u: Tensor, surroundings: Tensor) -> Tensor:
        """ψ, (batch, *crop, size), of `delays` frames (batch, *crop, channels), the oldest first.

        `u` is (batch, delays, controls). A crop wraps around only where it spans the grid.
        """
        batch, *crop, _ = frames[-1].shape
        changes = [later - earlier for earlier, later in pairwise(frames)]
        everywhere = u.reshape(batch, *[1] * len(crop), self.delays * self.controls)
        view = torch.cat([frames[-1], *changes, everywhere.expand(batch, *crop, -1)], -1)

        spans_the_grid = [size == whole for size, whole in zip(crop, self.grid, strict=True)]
        wraps = [all(both) for both in zip(self.wraps, spans_the_grid, strict=True)]
        seen = torch.cat([view, surroundings.expand(batch, *crop, -1)], -1)
        first, last = self.network(seen, wraps)
        return torch.cat([torch.ones_like(view[..., :1]), view, first, last], -1)

    def solve(self, pairs: LatentPairs, noise: Tensor | None = None) -> None:
        """Fit the change of z to windows of whole frames. A new `noise` is kept."""
        if noise is not None:
            self._store(noise=noise.to(self.present))
        self._fit_change(pairs)
        frames = pairs.after.split(self.frames_a_block)
        limiter = Limiter(self.present, self.patch, self.wraps)
        found = [torch.stack(limiter.extremes(self._fields(each))) for each in frames]
        low, high, roughness = torch.cat(found, 1)
        self._store(extremes=torch.stack([low.amin(0), high.amax(0), roughness.amax(0)]))
        self._store(anchors=self._own_windows(pairs.before))

    def fit_observed(self, observed: Observed) -> None:
        raise ValueError(
            "a local operator is fitted by its learned model: put the whole model into your chain, "
            "as its operator="
        )

    def series_of(self, runs: Iterable[Iterable[Tensor]], held: Tensor, rows: int) -> Series:
        """About so many rows of some patches, from each run's frames, at controls `held`."""
        box = self._sampled_box()
        surroundings = self.surroundings()[:, *box]
        has_data = self.present[box].any(-1).flatten().nonzero()[:, 0]
        u = held.to(self.present).expand(1, self.delays, -1)
        boxed = [torch.stack([self._fields(z)[box].to(u) for z in frames]) for frames in runs]
        lengths = [len(frames) - self.delays + 1 for frames in boxed]
        sampled = spread_over(has_data, max(rows // sum(lengths), 1))

        blocks = []
        count = math.ceil(_BLOCK_PATCHES / surroundings.shape[1:-1].numel())
        with full_precision(self.device), evaluating(self.network):
            for frames in boxed:
                for windows in frames.unfold(0, self.delays, 1).split(count):
                    lifted = self.lift(
                        list(windows.unbind(-1)), u.expand(len(windows), -1, -1), surroundings
                    )
                    blocks.append(lifted.flatten(1, -2)[:, sampled])
        features = torch.cat(blocks)
        return Series.of_patches(features, features[..., 1 : 1 + self.channels], lengths)

    def free_response(self, held: Tensor) -> Series:
        """From a few of its states, with the controls `held`."""
        z = self.anchors[..., : self.features]
        steps = _FREE_STEPS + self.delays - 1
        runs = (
            self.rollout(window, steps, held.expand(self.delays - 1 + steps, -1))
            for window in spread_over(z, _FREE_RUNS)
        )
        return self.series_of(runs, held, MOST_ROWS)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        z = window.to(self.present.dtype)
        u = z.new_zeros(self.delays - 1 + steps, 0) if u is None else u.to(z.dtype)
        batch = torch.broadcast_shapes(z.shape[:-2], u.shape[:-2])
        windows = z.expand(*batch, -1, -1).reshape(math.prod(batch), *z.shape[-2:])
        controls = u.expand(*batch, -1, -1).reshape(math.prod(batch), *u.shape[-2:])
        count = self.frames_a_block
        with full_precision(z.device), evaluating(self.network):
            blocks = zip(windows.split(count), controls.split(count), strict=True)
            paths = torch.cat([self._paths(block, steps, rows) for block, rows in blocks])
        return paths.reshape(*batch, steps, self.features)

    def spectrum(self, held: Tensor | None = None) -> Spectrum:
        """That of A, which every patch follows. Histories are lifted with the controls `held`."""
        self._require_fit()
        operator = frozen(self).eval()
        held = self.present.new_zeros(self.controls) if held is None else held

        @torch.no_grad()
        def by_patch(windows: Tensor) -> Tensor:
            return operator.features_of(windows, held.expand(self.delays, -1))

        of_a_patch = self.spectrum_of_features(identity(self.size, self.S)[1 : 1 + self.channels])
        samples = by_patch(self.anchors[..., : self.features]).transpose(0, 1)
        latent = samples.double() @ self._estimator
        if latent.shape[1] >= _FEWEST_FOR_A_MEAN:  # Modes move about each patch's own.
            latent = latent - latent.mean(1, keepdim=True)
        return SharedSpectrum(of_a_patch, latent, self.present.flatten(), by_patch)

    def features_of(self, windows: Tensor, u: Tensor) -> Tensor:
        """ψ of whole frames: (..., delays, features) → (..., patches, size)."""
        batch = windows.shape[:-2]
        count = self.frames_a_block
        frames = windows.to(self.present.dtype).reshape(-1, self.delays, self.features)
        controls = u.to(frames.dtype).expand(*batch, -1, -1).reshape(len(frames), *u.shape[-2:])
        with full_precision(self.device), evaluating(self.network):
            surroundings = self.surroundings()
            lifted = [
                self.lift(list(self._fields(block).unbind(1)), rows, surroundings)
                for block, rows in zip(frames.split(count), controls.split(count), strict=True)
            ]
        return torch.cat(lifted).view(*batch, -1, self.size)

    @property
    def _place_grid(self) -> list[int]:
        spacing = math.ceil((math.prod(self.grid) / _MOST_PLACES) ** (1 / len(self.grid)))
        return [math.ceil(size / spacing) for size in self.grid]

    def _own_windows(self, windows: Tensor) -> Tensor:
        """States like these that are none of them: mixtures of two, after some steps of its own."""
        stride = math.ceil(len(windows) / self.frames_a_block)
        mean = windows.mean(0)
        others = windows.roll(len(windows) // 2, 0)[::stride]
        mixtures = mean + (windows[::stride] + others - 2 * mean) / math.sqrt(2)
        steps = _SETTLING_STEPS + self.delays
        held = windows.new_zeros(self.delays - 1 + steps, self.controls)
        return self.rollout(mixtures, steps, held)[:, -self.delays :]

    def _adopt(self, fit: FeatureFit) -> None:
        super()._adopt(fit)
        self._store(_held_out=self._held_out.new_empty(0))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Its held-out pairs are frames of the data, so they serve one spectrum and no file."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "_held_out"] = self._held_out.new_empty(0)

    def _sampled_box(self) -> tuple[slice, ...]:
        """The whole grid; or of a large one, the part around the middle of its data."""
        places = self.present.any(-1).nonzero()
        middle = places[(places - places.double().mean(0)).norm(dim=1).argmin()].tolist()
        share = min(_MOST_SAMPLED_PATCHES / math.prod(self.grid), 1) ** (1 / len(self.grid))
        box = []
        for size, centre in zip(self.grid, middle, strict=True):
            side = math.ceil(share * size)
            start = min(max(centre - side // 2, 0), size - side)
            box.append(slice(start, start + side))
        return tuple(box)

    def _fields(self, z: Tensor) -> Tensor:
        return z.unflatten(-1, (*self.grid, self.channels))

    def _paths(self, windows: Tensor, steps: int, u: Tensor) -> Tensor:
        """(batch, delays, features) → (batch, steps, features)."""
        change = self.change.to(windows)
        frames = list(self._fields(windows).unbind(1))
        limiter = Limiter(self.present, self.patch, self.wraps)
        bounds = Extremes(*self.extremes).with_room_for(limiter.extremes(frames[-1]))
        surroundings = self.surroundings()
        for step in range(steps):
            acting = u[:, step : step + self.delays]
            z = frames[-1] + self.lift(frames[-self.delays :], acting, surroundings) @ change
            frames.append(limiter.limited(z, bounds))
        return torch.stack(frames[self.delays :], 1).flatten(2)

    def _lifted(self, pairs: LatentPairs) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(0)
        has_data = self.present.flatten(0, -2).any(1)
        for start, stop in spans(0, len(pairs.before), self.frames_a_block):
            before, u, after = (part[start:stop] for part in pairs)
            noise = torch.randn(before.shape, generator=generator).to(before)
            noise[start % 2 :: 2] = 0
            before = before + self.noise * noise * self.present.flatten()
            changes = self._fields(after.double() - before[:, -1].double()).flatten(1, -2)
            x = self.features_of(before, u)[:, has_data].flatten(0, 1)
            y = changes[:, has_data].flatten(0, 1)
            yield from zip(x.split(_BLOCK_PATCHES), y.split(_BLOCK_PATCHES), strict=True)

    def _lifted_steps(self, pairs: LatentPairs, held: Tensor) -> list[Tensor]:
        before, u, after = pairs
        has_data = self.present.flatten(0, -2).any(1)
        windows = [before]
        for newest in (after[:, None], self.rollout(before, 1, u)):
            windows.append(torch.cat([before[:, 1:], newest], 1))
        lifted = (self.features_of(each, held.expand(self.delays, -1)) for each in windows)
        return [spread_over(each[:, has_data].flatten(0, 1), MOST_ROWS) for each in lifted]
