"""Every size and rate of a learned model and of its training."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

from torchdmd._support import checks, memory
from torchdmd._support.module import REGISTRY
from torchdmd.places.domain import CROP_MARGIN
from torchdmd.training.sizes import GlobalSizes, LocalSizes, Schedule

Setting: TypeAlias = str | bool | int | float | Sequence[int] | None
_WINDOW_VALUES = 256  # An encoder's window has about so many leading values of its snapshots,
_FEWEST_COLUMNS = 8  # but so many of each, however long it is.
FIELDS_OF_A_KIND = {
    kind: tuple(field.name for field in dataclasses.fields(group))
    for kind, group in (("global", GlobalSizes), ("local", LocalSizes))
}
_WIDTHS = (
    *("latent", "encoder_width", "dictionary_width", "decoder_sines", "decoder_width"),
    *("fine_width", "coarse_width", "place_channels"),
)
_COUNTS = ("pairs", "crops", "members")
_SQUARES_A_LAYER = 8


class Probed(Protocol):
    """Data that can suggest a recipe, as a `TrajectoryDataModule` does."""

    def suggested_recipe(self, fixed: Mapping[str, Setting]) -> "Recipe": ...


@dataclass(frozen=True, kw_only=True)
class Recipe(Schedule, LocalSizes, GlobalSizes):
    """What `LearnedDMD` builds, and how it trains that. Start from `Recipe.suggest(data)`.

    Beside the values below, it has a `Schedule`, and the `GlobalSizes` or the `LocalSizes`.

    Attributes:
        shape: That of one state. Like the next three, it must be the data's.
        inputs: How many control inputs there are.
        parameters: How many parameters each run has.
        sensors: The columns that the encoder sees, or None for all.
        kind: "global" or "local". A value that is for one kind is refused with the other.
        delays: How many snapshots the networks see.
        rank: A bound on that of R, S and L. With None, held-out rows choose it.
        relift: Whether forecasts lift z again at each step. With None, validation decides.
        members: `learn` combines the forecasts of up to so many trainings. If it suggested the
            number itself, it trains the others only where the first leaves doubt.
    """

    shape: tuple[int, ...]
    inputs: int = 0
    parameters: int = 0
    sensors: tuple[int, ...] | None = None
    kind: str = "global"
    delays: int = 1
    rank: int | None = None
    relift: bool | None = None
    members: int = 1

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            plain = _checked(field.name, getattr(self, field.name), field.default)
            object.__setattr__(self, field.name, plain)
        if self.kind not in ("global", "local"):
            raise ValueError(
                f"expected the recipe's kind to be 'global' or 'local', got {self.kind!r}"
            )
        self._refuse_values_of_the_other_kind()
        self._require_memory()
        if self.kind == "local":
            self._check_the_grid()
            self._check_the_symmetries()
        if self.increments:
            self._check_the_increments()
        if self.inputs and self.relift is False:
            raise ValueError("inputs act through the network, so the recipe's relift must be True")
        if self.inputs and self.stride > 1:
            raise ValueError("inputs change at every snapshot, so the recipe's stride must be 1")
        if any(axis >= len(self.shape) for axis in self.shift_axes):
            raise ValueError(
                f"expected shift_axes among the axes of shape {self.shape}, got {self.shift_axes}"
            )

    @classmethod
    def suggest(cls, data: Probed, **fixed: Setting) -> "Recipe":
        """Choose the sizes by cheap closed-form probes on the training and validation parts.

        Any `fixed` values are kept, and the other choices are made to suit them. It is the first
        of the candidates that `learn` compares.

        >>> import torch
        >>> from torchdmd.lightning import TrajectoryDataModule
        >>> wave = torch.sin(torch.linspace(0, 6, 50) - 0.3 * torch.arange(300.0)[:, None])
        >>> recipe = Recipe.suggest(TrajectoryDataModule(wave, steps=8), training_steps=100)
        >>> recipe.modes, recipe.delays, recipe.training_steps
        (2, 1, 100)
        """
        return data.suggested_recipe(fixed)

    @classmethod
    def from_dict(cls, values: Mapping[str, Setting]) -> "Recipe":
        """The reverse of `to_dict`. A name that is no field is an error."""
        names = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in names:
                raise ValueError(f"a recipe has no {name!r}. It has {', '.join(names)}")
        if "shape" not in values:
            raise ValueError("expected a whole recipe, with its shape: use Recipe.suggest(data)")
        return cls(**values)  # type: ignore[arg-type]

    def to_dict(self) -> dict[str, Setting]:
        """Plain values, as JSON and YAML hold them."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in dataclasses.asdict(self).items()
        }

    def _require_memory(self) -> None:
        """At least a layer of each width with its optimizer's state, and a row of each batch."""
        sizes = {name: _SQUARES_A_LAYER * getattr(self, name) ** 2 for name in _WIDTHS}
        sizes |= {name: self.dictionary_width * getattr(self, name) for name in _COUNTS}
        for name, size in sizes.items():
            work = f"A recipe with {name}={getattr(self, name):,}"
            memory.ensure(4 * size, work, "Use a smaller one.")

    def _refuse_values_of_the_other_kind(self) -> None:
        other = "local" if self.kind == "global" else "global"
        for field in dataclasses.fields(self):
            if field.name in FIELDS_OF_A_KIND[other] and getattr(self, field.name) != field.default:
                raise ValueError(
                    f"the recipe's {field.name} is for the {other} kind, but its kind is "
                    f"{self.kind!r}: use Recipe.suggest(data, kind=...)"
                )

    def _check_the_increments(self) -> None:
        count = self.modes or math.prod(self.shape)
        if max(self.increments) >= count or len(set(self.increments)) < len(self.increments):
            raise ValueError(
                f"expected increments to be different numbers below {count}, as there are so many "
                f"{'modes' if self.modes else 'features'}; got {self.increments}"
            )
        if self.sensors:
            raise ValueError("increments add to the last whole state, which sensors do not give")
        if self.delays < 2:
            raise ValueError("an increment takes two snapshots, so the recipe needs 2 delays")

    def _check_the_grid(self) -> None:
        if self.sensors:
            raise ValueError("a local model must see every cell, so sensors need the global kind")
        if self.relift is False:
            raise ValueError(
                "the cells of a local model act on each other, so the recipe's relift must be True"
            )
        dimensions = len(self.grid)
        if dimensions not in (1, 2, 3) or {len(self.patch), len(self.crop)} != {dimensions}:
            raise ValueError(
                "expected a local recipe's grid, patch and crop to have one to three sizes each, "
                f"got {self.grid}, {self.patch} and {self.crop}: "
                'use Recipe.suggest(data, kind="local")'
            )
        for axis in self.periodic_axes:
            if axis >= dimensions or self.grid[axis] % self.patch[axis]:
                raise ValueError(
                    f"expected periodic_axes among those of the grid {self.grid} that patches of "
                    f"{self.patch} fill exactly, got {self.periodic_axes}"
                )
        for cells, patch, crop in zip(self.grid, self.patch, self.crop, strict=True):
            if crop * patch < cells and crop <= 2 * CROP_MARGIN:
                raise ValueError(f"margins of {CROP_MARGIN} leave nothing of a crop of {crop}")
        of_a_grid = self.periodic_axes, self.mirror_axes, self.turn_axes, self.place_channels
        if self.mesh_dimensions and (any(of_a_grid) or self.patch != (1,)):
            raise ValueError(
                "a mesh has no periodic_axes, mirror_axes, turn_axes, place_channels or patch"
            )
        for role in ("place", "network"):
            if (name := getattr(self, role)) not in REGISTRY:
                raise ValueError(f"expected the recipe's {role} to be registered, got {name!r}")
        if self.memory >= 1:
            raise ValueError(f"expected the recipe's memory to be below 1, got {self.memory}")

    def _check_the_symmetries(self) -> None:
        counts = dict.fromkeys(("mirror_axes", "turn_axes"), len(self.grid))
        counts |= dict.fromkeys(("vector", "odd_variables"), self.variables)
        for name, count in counts.items():
            numbers = getattr(self, name)
            if max(numbers, default=0) >= count or len(set(numbers)) < len(numbers):
                raise ValueError(
                    f"expected the recipe's {name} to be different numbers below {count}, "
                    f"got {numbers}"
                )
        if len(self.turn_axes) == 1 or len(self.vector) not in (0, len(self.grid)):
            raise ValueError(
                "expected the recipe's turn_axes to be two or more, and its vector to have one "
                f"variable for each axis; got {self.turn_axes} and {self.vector}"
            )


def sizes_in(values: Mapping[str, Setting], name: str) -> tuple[int, ...]:
    """One of a recipe's lists, checked; or nothing if it is not among these values."""
    return cast(tuple[int, ...], _checked(name, values.get(name, ()), default=()))


def window_rows(recipe: Recipe) -> int:
    """How many rows the encoder's window has. An increment takes two snapshots."""
    return recipe.delays - bool(recipe.increments)


def window_columns(recipe: Recipe) -> int:
    """How many leading values of each snapshot enter that window."""
    available = len(recipe.sensors or ()) or recipe.modes or math.prod(recipe.shape)
    return min(available, max(_WINDOW_VALUES // window_rows(recipe), _FEWEST_COLUMNS))


def component_count(recipe: Recipe) -> int:
    return min(recipe.components, window_rows(recipe) * window_columns(recipe))


def encoder_size(recipe: Recipe) -> int:
    """It takes a window's components, the inputs that acted within it, and the parameters."""
    return component_count(recipe) + (window_rows(recipe) - 1) * recipe.inputs + recipe.parameters


_COUNTS_FROM_ZERO = (
    *("inputs", "parameters", "static_fields", "input_fields"),
    *("place_channels", "free_run_steps", "mesh_dimensions", "mesh_kinds"),
)
_SIZES = ("shape", "grid", "patch", "crop")
_INDICES = (
    *("sensors", "shift_axes", "periodic_axes", "increments"),
    *("mirror_axes", "turn_axes", "vector", "odd_variables"),
)
_RATES_FROM_ZERO = ("learning_rate", "residual_floor", "memory")


def _checked(name: str, value: Setting, default: object) -> Setting:
    """The value as a plain one of its field's type."""
    label = f"the recipe's {name}"
    if name in ("kind", "place", "network") or (value is None and default is None):
        return value
    if name in _SIZES + _INDICES:
        if isinstance(value, str) or not isinstance(value, Sequence):
            raise ValueError(f"expected {label} to be a list of integers, got {value!r}")
        least = 1 if name in _SIZES else 0
        return tuple(checks.integer(f"each of {label}", item, least) for item in value)
    if name in ("relift", "additive_controls", "shows_edges"):
        if not isinstance(value, bool):
            allowed = "True, False or None" if default is None else "True or False"
            raise ValueError(f"expected {label} to be {allowed}, got {value!r}")
        return value
    if name in _RATES_FROM_ZERO:
        return checks.non_negative(label, value)
    if isinstance(default, float):
        return checks.positive(label, value)
    return checks.integer(label, value, least=0 if name in _COUNTS_FROM_ZERO else 1)
