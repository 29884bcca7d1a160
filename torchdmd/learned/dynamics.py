"""The step of a learned model: z′ = z + ψ K, where K is a closed-form fit."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from torchdmd._support.memory import stacked
from torchdmd._support.module import evaluating, frozen, with_parts
from torchdmd._support.tensors import (
    common_batch,
    converted,
    full_precision,
    has_values,
    require_finite,
)
from torchdmd.learned.spectrum.operator import FeatureOperator
from torchdmd.learned.spectrum.series import MOST_ROWS, Series, rows_of, sampled_stretches
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.lifted_dynamics import Rollout, advance
from torchdmd.linalg.ridge import NormalEquations, ridge_factor
from torchdmd.linalg.snapshots import age_weights, spans
from torchdmd.models.chain import of_operator
from torchdmd.networks.two_layers import TwoLayers
from torchdmd.operators.forecaster import Forecaster
from torchdmd.places.place import Place
from torchdmd.spectrum import Spectrum
from torchdmd.stages.observed import Observed
from torchdmd.tracking.record import Record

BLOCK_ROWS = 2**14  # sites that pass through a network at once, outside training
_HOLDING = 1e-9  # the least ridge of an update
_GEARING = 0.2  # A region has few rows, so its trained values must learn more slowly than the law.


class LatentPairs(NamedTuple):
    """Windows of z, and their successors."""

    before: Tensor  # (pairs, delays, features)
    controls: Tensor  # (pairs, delays, ·)
    after: Tensor  # (pairs, features)

    @classmethod
    def of_rows(cls, before: Tensor, controls: Tensor, after: Tensor) -> "LatentPairs":
        """For one delay."""
        return cls(before[:, None], controls[:, None], after)


class Surroundings(NamedTuple):
    """What the network knows of some sites, besides their states."""

    values: list[Tensor]  # each (batch or 1, *crop, ·)
    links: object


class Memory(Record):
    """What K was fitted to, so that it can go on from there."""

    gram: Tensor  # ψᵀ ψ
    _exact = ("gram",)


class Dynamics(Forecaster, name="Dynamics"):
    """One map K from the features ψ = [1, z, Δz, u, g] of a site to its next change.

    z are the site's channels in the newest frame, Δz their changes between the earlier frames, and
    u the controls of all those frames. g come from the network, which sees all that and the site's
    surroundings. K is never trained, and nor is the `operator`, which gives the spectrum.

    A row of u holds either the controls of all sites alike, or those of one site after another.

    Args:
        place: The sites.
        network: `network(seen, links)` takes (batch, *crop, `network_inputs`), and gives a list of
            features (batch, *crop, ·), of which there are `network.outputs` in all.
        controls: How many a site has at each frame.
        delays: How many frames a step sees.
        ridge: The relative penalty of the fit.
        dt: The time between snapshots.
        relift: Whether a forecast steps by K. Otherwise it is the rollout of the `operator`.
        rank: A bound on that of the `operator`, or None to let held-out rows choose it.
        trained_values: How many each region of the place has.
        additive_controls: Whether the network gets 0 in place of u, which then acts only linearly.
        by_zone: Whether the trained values are those of the place's zones, and not of its regions.
    """

    change: Tensor  # K, (size, channels)
    noise: Tensor  # The fit adds so much to every second window, and so learns to damp it.
    extremes: Tensor  # of the training data, for the place's limiter
    _arguments = (
        *("place", "network", "controls", "delays", "ridge", "dt", "relift", "rank"),
        *("trained_values", "additive_controls", "by_zone"),
    )
    _settings = ("relift", "additive_controls")
    _exact = ("change",)
    R, S, L, dt, rank, ridge = map(of_operator, ("R", "S", "L", "dt", "rank", "ridge"))
    fitted_ridge, fitted_scale = map(of_operator, ("fitted_ridge", "fitted_scale"))
    squared_error = of_operator("squared_error")
    squared_error_by_rank = of_operator("squared_error_by_rank")

    def __init__(
        self,
        place: Place,
        network: nn.Module,
        controls: int,
        delays: int,
        ridge: float,
        dt: float = 1.0,
        relift: bool = True,
        rank: int | None = None,
        trained_values: int = 0,
        additive_controls: bool = False,
        by_zone: bool = False,
    ) -> None:
        super().__init__()
        self.place = place
        self.network = network
        self.controls = controls
        self.delays = self.context = delays
        self.relift = relift
        self.trained_values = trained_values
        self.additive_controls = additive_controls
        self.by_zone = by_zone
        self.operator = FeatureOperator(rank, ridge, dt)
        self.memory = Memory()
        self.region_values = nn.ParameterList()
        if place.regions:  # As a vector, these get no preconditioner from SOAP.
            parts = place.zones if by_zone else place.regions
            self.region_values.append(torch.zeros(parts * trained_values))
        self.register_buffer("noise", torch.zeros(()))
        self._declare("change", "extremes")

    @property
    def features(self) -> int:
        return self.place.features

    @property
    def size(self) -> int:
        """That of ψ."""
        learned = cast(int, self.network.outputs)
        return 1 + self.delays * (self.place.channels + self.controls) + learned

    @property
    def is_tied(self) -> bool:
        return self.trained_values > 0 and not self.by_zone

    @property
    def fitted(self) -> bool:
        return self.change.ndim == 2

    @property
    def dtype(self) -> torch.dtype:
        return self.noise.dtype

    @property
    def frames_a_block(self) -> int:
        return math.ceil(BLOCK_ROWS / math.prod(self.place.sites))

    def on(self, place: Place) -> Self:
        """The same law at another place. It shares the network."""
        return with_parts(self, place=place)

    @torch.no_grad()
    def untie(self) -> None:
        """Keep of the trained values only their mean in each zone. K is then to be solved again."""
        place, (trained,) = self.place, self.region_values
        sites = place.with_data(place.whole(self.device).view(1, -1, 1)).flatten()
        values = trained.view(place.regions, -1)[place.region_of(sites)]
        means = values.mean(0).repeat(place.zones, 1)
        zones = place.zone_of(sites)[:, None].expand_as(values)
        means.scatter_reduce_(0, zones, values, "mean", include_self=False)
        self.region_values[0] = nn.Parameter(means.flatten(), trained.requires_grad)
        self.by_zone = True

    def surroundings(
        self, crops: Tensor | None = None, facts: Tensor | None = None, links: object = None
    ) -> Surroundings:
        """Of some crops, or else of the whole place. Crops of other places bring the rest."""
        place = self.place
        if not place.facts + place.regions:
            return Surroundings([], None)
        if crops is None:
            crops = place.whole(self.device)
        if facts is None:
            facts = place.known_facts()[crops]
        values = []
        for trained in self.region_values if self.trained_values else ():
            parts = place.zone_of(crops) if self.by_zone else place.region_of(crops)
            by_site = trained.view(-1, self.trained_values).index_select(0, parts.flatten())
            values.append(_GEARING * by_site.view(*crops.shape, self.trained_values))
        return Surroundings([*values, facts], links or place.links(crops))

    def lift(self, frames: Sequence[Tensor], u: Tensor, surroundings: Surroundings) -> Tensor:
        """ψ, (batch, *crop, size), of `delays` fields, the oldest first.

        `u` is (batch or 1, delays, ·).
        """
        newest = frames[-1]
        shape = newest.shape[:-1]
        states = [newest, *(later - earlier for earlier, later in pairwise(frames))]
        everywhere = self.by_site(u, shape[1:]).movedim(1, -2).flatten(-2).expand(*shape, -1)
        around = [values.expand(*shape, -1) for values in surroundings.values]
        seen = torch.cat([*states, self._for_the_network(everywhere), *around], -1)
        learned = self.network(seen, surroundings.links)
        return torch.cat([torch.ones_like(newest[..., :1]), *states, everywhere, *learned], -1)

    def by_site(self, u: Tensor, crop: Sequence[int]) -> Tensor:
        """(..., ·) → (..., *crop, controls). Those axes have length 1 where all sites are alike."""
        are_alike = u.shape[-1] == self.controls
        return u.reshape(*u.shape[:-1], *([1] * len(crop) if are_alike else crop), self.controls)

    def features_of(self, windows: Tensor, u: Tensor) -> Tensor:
        """ψ of whole frames: (..., delays, features) → (..., sites, size)."""
        batch = windows.shape[:-2]
        frames = converted(windows, self.dtype).reshape(-1, self.delays, self.features)
        controls = converted(u, self.dtype).expand(*batch, self.delays, -1)
        controls = controls.reshape(len(frames), self.delays, u.shape[-1])
        with full_precision(self.device), evaluating(self.network):
            surroundings = self.surroundings()
            lifted = [
                self.lift(self.place.fields(block).unbind(1), rows, surroundings)
                for block, rows in self._in_blocks(frames, controls)
            ]
        return torch.cat(lifted).view(*batch, math.prod(self.place.sites), self.size)

    def features_of_rows(self, z: Tensor, u: Tensor) -> Tensor:
        """The same at a point: (..., features) → (..., size)."""
        return self.features_of(z[..., None, :], u[..., None, :])[..., 0, :]

    def paths(
        self, windows: Tensor, change: Tensor, u: Tensor, bound: float | None = None
    ) -> Tensor:
        """Steps by any map of ψ: (batch, delays, features) → (batch, steps, features).

        `u` is (batch or 1, delays − 1 + steps, c). For training, a `bound` on all values replaces
        the place's limiter.
        """
        if isinstance(self.network, TwoLayers):
            by_step = u.transpose(0, 1)
            step = self.network.fused_with(change, by_step, self._for_the_network(by_step))
            if bound is None:
                return advance(windows[:, 0], step, self.extremes).transpose(0, 1)
            return Rollout.apply(windows[:, 0], bound, *step).transpose(0, 1)
        steps = u.shape[1] - self.delays + 1
        acting = u.unfold(1, self.delays, 1).mT.unbind(1)
        return (
            stacked(self._steps(windows, change, acting, bound), steps).transpose(0, 1).flatten(2)
        )

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        if u is None:
            u = window.new_zeros(self.delays - 1 + steps, 0)
        if self.relift:
            return self.relifted(window, u)
        features = self.features_of_rows(window[..., 0, :], u[..., 0, :])
        paths = self.operator.linear_rollout(features, steps, self.to_channels)
        return paths.clamp(-self.extremes, self.extremes)

    def relifted(self, window: Tensor, u: Tensor) -> Tensor:
        """The rollout by K, with as many steps as `u` has room for."""
        z, u = converted(window, self.dtype), converted(u, self.dtype)
        batch = common_batch(z.shape[:-2], u.shape[:-2])
        windows = z.expand(*batch, -1, -1).reshape(-1, self.delays, self.features)
        controls = u[None] if u.ndim == 2 else u.expand(*batch, -1, -1).flatten(0, -3)
        change = self.change.to(self.dtype)
        with full_precision(z.device), evaluating(self.network):
            blocks = self._in_blocks(windows, controls)
            found = [self.paths(block, change, rows) for block, rows in blocks]
        paths = torch.cat(found) if len(found) > 1 else found[0].contiguous()
        return paths.reshape(*batch, *paths.shape[1:])

    def step_by_step(self, window: Tensor, acting: Iterable[Tensor]) -> Iterator[Tensor]:
        """`relifted`, of one window (delays, features), by each step's controls (delays, ·)."""
        windows, change = converted(window, self.dtype)[None], self.change.to(self.dtype)
        rows = (converted(u, self.dtype)[None] for u in acting)
        with full_precision(window.device), evaluating(self.network):
            for fields in self._steps(windows, change, rows, None):
                yield fields.flatten()

    def solve(self, pairs: LatentPairs, noise: Tensor | None = None) -> None:
        """Fit K, with every site that has data as a row. A new `noise` is kept."""
        self.solve_across([(self.place, pairs)], noise)

    def solve_across(self, by_place: list[tuple[Place, LatentPairs]], noise: Tensor | None) -> None:
        """The same, for pairs at several places."""
        if noise is not None:
            self._store(noise=noise.to(self.noise))
        generator = torch.Generator().manual_seed(0)
        blocks = (self.on(place).noisy_rows(pairs, generator) for place, pairs in by_place)
        equations = NormalEquations.of_blocks(chain.from_iterable(blocks))
        change = equations.solve(self.ridge)
        require_finite(change, "the fit")
        self.memory.adopt(gram=equations.gram)
        extremes = [
            place.extremes(place.fields(block))
            for place, pairs in by_place
            for block in pairs.after.split(self.frames_a_block)
        ]
        self._store(change=change, extremes=self.place.widest(extremes))

    def follow(self, blocks: Iterable[LatentPairs], forget: float) -> None:
        """Recursive least squares. Each pair takes that share of the weight of all earlier ones.

        The ridge holds K where it was, in whatever direction the new pairs do not tell.
        """
        if not self.memory.is_taken:
            raise ValueError("this model's file has no summary of its data: call fit() first")
        gram, K, extremes = self.memory.gram, self.change, [self.extremes]
        pull, generator = torch.zeros_like(K), torch.Generator().manual_seed(0)
        for pairs in blocks:
            count = len(pairs.after)
            weights = age_weights(1 - forget, count, count, self.device).sqrt()
            new = NormalEquations.of_blocks(self.noisy_rows(pairs, generator, weights))
            kept = (1 - forget) ** count
            gram, pull = kept * gram + new.gram, kept * pull + new.cross - new.gram @ K
            extremes.append(self.place.extremes(self.place.fields(pairs.after)))
        change = K + torch.cholesky_solve(pull, ridge_factor(gram, max(self.ridge, _HOLDING)))
        require_finite(change, "the fit")
        self._store(change=change, extremes=self.place.widest(extremes))
        self.memory.adopt(gram=gram)
        self.operator.postpone()

    def noisy_rows(
        self, pairs: LatentPairs, generator: torch.Generator, weights: Tensor | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Blocks of ψ and of the change of z, as rows; times any `weights` of the pairs."""
        place = self.place
        for start, stop in spans(0, len(pairs.before), self.frames_a_block):
            before, u, after = (part[start:stop] for part in pairs)
            noise = torch.randn(before.shape, generator=generator).to(before)
            noise[start % 2 :: 2] = 0
            before = before + self.noise * place.unmasked(noise)
            changes = (after.double() - before[:, -1].double()).unflatten(1, (-1, place.channels))
            x, y = place.with_data(self.features_of(before, u)), place.with_data(changes)
            if weights is not None:
                x, y = (weights[start:stop, None, None] * rows for rows in (x, y))
            x, y = x.flatten(0, 1), y.flatten(0, 1)
            yield from zip(x.split(BLOCK_ROWS), y.split(BLOCK_ROWS), strict=True)

    def adopt_change(self, change: Tensor) -> None:
        """In place of the one that `solve` gave."""
        self._store(change=change)

    @property
    def to_channels(self) -> Tensor:
        """The map from ψ to its z, (channels, size)."""
        return identity(self.size, self.change)[1 : 1 + self.place.channels]

    def series_of_rows(self, z: Tensor, states: Tensor, lengths: Sequence[int]) -> Series:
        """Of runs at a point without controls, which lie one after another."""
        sampled = sampled_stretches(lengths, MOST_ROWS)
        rows = rows_of(sampled).to(z.device)
        features = self.features_of_rows(z[rows], z.new_zeros(0))
        return Series.of(features, states[rows], [*map(len, sampled)])

    def check_shapes(self) -> None:
        if self.fitted:
            self.operator.require_features(self.size)
            if self.change.shape != (self.size, self.place.channels):
                raise ValueError("the shape of the fitted step does not match the dictionary")

    # As the operator of a user's chain

    def fit_observed(self, observed: Observed) -> None:
        """Both fits, to latent states. The network stays as it was trained."""
        states = observed.snapshots
        if self.place.sites or self.controls or observed.inputs is not None:
            raise ValueError(
                "only the learned model knows the cells, inputs and parameters of these dynamics. "
                "Put the whole model into your chain instead, as its operator="
            )
        if states.features != self.features:
            raise ValueError(f"expected {self.features} latent variables, got {states.features}")
        before, after = states.read_pairs(0, states.pairs, self.dtype, None)
        require_finite(before + after, "the latent states")
        self.solve(LatentPairs.of_rows(before, before[:, :0], after))
        z, lengths = torch.stack([before, after], 1).flatten(0, 1), [2] * len(before)
        if states.lengths is not None:
            z, lengths = states.read(0, states.rows).to(before), list(states.lengths)
        self.operator.fit_to(self.series_of_rows(z, z, lengths), forecasts=not self.relift)

    def spectrum(self) -> Spectrum:
        """With modes in z, and with any controls at their means."""
        self._require_fit()
        dynamics = frozen(self).eval()

        def lift(z: Tensor) -> Tensor:
            return dynamics.features_of_rows(z, z.new_zeros(dynamics.controls)).detach()

        return self.operator.spectrum_of(self.to_channels, lift)

    def describe(self) -> dict[str, Any]:
        return self.operator.describe()

    def _steps(
        self, windows: Tensor, change: Tensor, acting: Iterable[Tensor], bound: float | None
    ) -> Iterator[Tensor]:
        """The fields of `paths`, one after another."""
        frames = list(self.place.fields(windows).unbind(1))
        if bound is None:
            limited = self.place.limiter(self.extremes, frames[-1])
        else:
            limited = partial(torch.clamp, min=-bound, max=bound)
        change_after = self._changes_by(change)
        for u in acting:
            frames = [*frames[1:], limited(frames[-1] + change_after(frames, u))]
            yield frames[-1]

    def _changes_by(self, change: Tensor) -> Callable[[Sequence[Tensor], Tensor], Tensor]:
        """ψ times that map, of some frames and their controls. A large place goes tile by tile."""
        footprint = getattr(self.network, "footprint", None)
        tiles = [] if footprint is None else self.place.tiles(*footprint)
        if not tiles:
            surroundings = self.surroundings()
            return lambda frames, u: self.lift(frames, u, surroundings) @ change
        parts = self.place.parts_of_the_facts()

        def by_tile(frames: Sequence[Tensor], u: Tensor) -> Tensor:
            changes = torch.empty_like(frames[-1])
            by_site = u.unflatten(-1, (-1, self.controls)) if u.shape[-1] > self.controls else None
            for crop, core, target in tiles:
                cropped = [frame.flatten(1, -2)[:, crop[0]] for frame in frames]
                acting = u if by_site is None else by_site[:, :, crop.flatten()].flatten(2)
                facts = torch.cat([part[crop].to(change.dtype) for part in parts], -1)
                features = self.lift(cropped, acting, self.surroundings(crop, facts))
                changes[:, *target] = features[:, *core] @ change
            return changes

        return by_tile

    def _for_the_network(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u) if self.additive_controls else u

    def _in_blocks(self, windows: Tensor, u: Tensor) -> list[tuple[Tensor, Tensor]]:
        """An exported step takes a batch of any size, and so takes it whole."""
        count = self.frames_a_block
        if not has_values(windows) or len(windows) <= count:
            return [(windows, u)]
        controls = u.expand(len(windows), -1, -1)
        return list(zip(windows.split(count), controls.split(count), strict=True))


def network_inputs(place: Place, delays: int, controls: int, trained_values: int = 0) -> int:
    """How many values the network of such `Dynamics` sees at each site."""
    return delays * (place.channels + controls) + trained_values + place.facts
