"""A filter that runs beside a system, and takes its readings one at a time."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import warn
from torchdmd._support.module import Model
from torchdmd._support.tensors import Array
from torchdmd.tracking import readings, sampling
from torchdmd.tracking.following import RECENT_ROWS, Follower
from torchdmd.tracking.tracked import Tracked


class Tracker(Model, name="Tracker"):
    """What `model.filter()` gives. `torchdmd.save` writes it, together with its model.

    Attributes:
        wild: Which values of the last reading were too far off to be believed.
    """

    noise: Tensor  # of each feature's readings; or empty, if it is to be estimated
    controls: Tensor  # the last rows of inputs, (·, c)
    _like: Tensor  # is empty, of the answers' type and of shape (0, *state)
    _arguments = ("model",)
    _exact = ("noise", "controls", "_like")

    def __init__(self, model: Tracked) -> None:
        super().__init__()
        self.model = model
        self._declare(*self._exact)
        self.wild: Tensor | None = None
        self._followers: list[Follower] = []

    def take_noise(self, noise: Tensor | None) -> None:
        """A model that cannot be filtered is refused here."""
        self._parts()
        if noise is not None:
            self._store(noise=self.model.coordinates.encode_noise(noise))

    @torch.no_grad()
    def update(self, reading: Array, inputs: Array | None = None) -> Tensor:
        """Go one step on, take this reading, and give the mean of the state.

        Args:
            reading: A whole state, with NaN where nothing was read.
            inputs: Those that have acted since the reading before. The first needs none.
        """
        row, grid = readings.one_reading(self.model, reading)
        row = self.model.coordinates.encode(row)
        is_first = self._like.ndim < 2
        u = None if is_first and inputs is None else readings.inputs_of_one_step(self.model, inputs)
        controls = self.controls
        if u is not None and not is_first:
            controls = torch.cat([controls, u.double()])[-RECENT_ROWS - self.model.context :]
        noise = self.noise if self.noise.numel() else None
        followers = [
            each.after(row, noise, controls if controls.ndim > 1 else None)
            for each in self._parts()
        ]
        self._followers, self.controls = followers, controls
        self._like = row.new_empty(0, *grid)
        self._report_any_wild(grid)
        return self.mean

    @property
    def mean(self) -> Tensor:
        """Of the present state."""
        return self._shaped(self.model.coordinates.decode(self._mean()))

    @property
    def std(self) -> Tensor:
        """The standard deviation of each value of the present state."""
        mean = self._mean()
        variance = self._mixed(lambda part: part.std.square() + (part.mean - mean).square())
        return self._shaped(self.model.coordinates.decode_spread(mean, variance.sqrt()))

    @torch.no_grad()
    def forecast(self, steps: int, inputs: Array | None = None) -> Tensor:
        """The states after the present one, under these inputs (steps, c)."""
        u = self._with_later_inputs(steps, inputs, 1)
        paths = self._mixed(lambda part: part.before(steps, u).forecast()[0])
        return self._obeying(paths, self._mean(), u, steps)

    @torch.no_grad()
    def sample(
        self, steps: int, count: int, inputs: Array | None = None, *, seed: int = 0
    ) -> Tensor:
        """So many futures, (count, steps, *shape), which hold the doubt about the present too."""
        u = self._with_later_inputs(steps, inputs, checks.integer("count", count))
        generator = torch.Generator().manual_seed(checks.integer("seed", seed, least=0))
        paths = sampling.mixed(
            [part.before(steps, u) for part in self._followers], count, generator
        )
        return self._obeying(paths[:, 0], self._mean(), u, steps)

    def _parts(self) -> list[Follower]:
        if not self._followers:
            self._followers = [Follower.of(*each) for each in self.model.processes_to_follow()]
        return self._followers

    def _require_a_reading(self) -> None:
        if self._like.ndim < 2:
            raise ValueError("this filter has had no reading yet: call update() first")

    def _mixed(self, values_of: Callable[[Follower], Tensor]) -> Tensor:
        first, *others = self._parts()
        if not others:
            return values_of(first)
        return torch.stack([part.weight * values_of(part) for part in self._followers]).sum(0)

    def _mean(self) -> Tensor:
        self._require_a_reading()
        mean = self._mixed(lambda part: part.mean)
        return self.model.within_bounds(mean[None], self._followers[0].process.origin[None])[0]

    def _with_later_inputs(self, steps: int, inputs: Array | None, count: int) -> Tensor | None:
        steps, present = checks.integer("steps", steps), self._mean()
        memory.ensure_forecast(present.expand(count, 1, -1), steps, 4 * len(present))
        later = readings.inputs_of_steps(self.model, inputs, steps)
        return None if later is None else torch.cat([self.controls, later.double()])

    def _obeying(self, paths: Tensor, present: Tensor, u: Tensor | None, steps: int) -> Tensor:
        later = None if u is None else u[-steps:]
        obeyed = self.model.obeyed(paths, present[None], later)
        return self._shaped(self.model.coordinates.decode(obeyed))

    def _shaped(self, states: Tensor) -> Tensor:
        return self.model.shaped(states.to(self._like.dtype), list(self._like.shape[1:]))

    def _report_any_wild(self, grid: list[int]) -> None:
        is_wild = self._followers[0].is_wild
        for part in self._followers[1:]:
            is_wild = is_wild & part.is_wild
        marks = self.model.coordinates.decode_marks(is_wild)
        self.wild = self.model.shaped(marks.float(), grid) > 0
        if is_wild.any():
            first, count = self.wild.nonzero()[0].tolist(), int(self.wild.sum())
            warn(
                f"{count:,} value(s) of this reading, the first at {first}, lie too far from the "
                "filter's forecast to be believed, and were given little weight"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        states = [part.state() for part in self._followers]
        super()._apply(fn, recurse)
        self._take_up(states)
        return self

    def _take_up(self, states: list[dict[str, Tensor]]) -> None:
        self._followers = []
        if states and self._like.ndim > 1:
            pairs = zip(self._parts(), states, strict=True)
            self._followers = [part.with_state(state) for part, state in pairs]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for number, part in enumerate(self._followers):
            destination.update({f"{prefix}{number}/{k}": v for k, v in part.state().items()})

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        states: dict[str, dict[str, Tensor]] = {}
        for key in [key for key in state_dict if "/" in key]:
            number, name = key.split("/")
            states.setdefault(number, {})[name] = state_dict[key]
        own = {key: value for key, value in state_dict.items() if "/" not in key}
        result = super().load_state_dict(own, strict, assign)
        self._take_up(list(states.values()))
        return result
