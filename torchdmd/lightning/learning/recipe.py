"""Every size and rate of a learned model and of its training."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, cast

from torchdmd._support import checks, memory
from torchdmd.lightning.schedule import WARMUP_STEPS

if TYPE_CHECKING:
    from torchdmd.lightning.data import TrajectoryDataModule

Setting: TypeAlias = str | bool | int | float | Sequence[int] | None
_FEWEST_COLUMNS = 8  # of each snapshot in a window, however long that is
FIELDS_OF_A_KIND = {
    "global": (
        *("modes", "shift_axes", "window_columns", "components", "latent", "encoder_width"),
        *("dictionary_width", "decoder_sines", "decoder_width", "decoder_ridge", "relift_margin"),
        *("pairs", "decoded_pairs", "batch_factor", "stride", "scored_steps", "residual_floor"),
        *("increments", "members", "free_run_steps", "additive_controls"),
    ),
    "local": (
        *("grid", "variables", "periodic_axes", "patch", "fine_width", "coarse_width", "levels"),
        *("place_channels", "crop", "crop_margin", "crops", "rolled_out_crops", "noise"),
        *("most_noise", "memory"),
    ),
}
_WIDTHS = (
    *("latent", "encoder_width", "dictionary_width", "decoder_sines", "decoder_width"),
    *("fine_width", "coarse_width", "place_channels"),
)
_COUNTS = ("pairs", "batch_factor", "crops", "members")
_SQUARES_A_LAYER = 8


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What `LearnedDMD` builds, and how it trains that. Start from `Recipe.suggest(data)`.

    Attributes:
        shape: That of one state. Like the next three, it must be the data's.
        inputs: How many control inputs there are.
        parameters: How many parameters each run has.
        sensors: The columns that the encoder sees, or None for all.
        kind: "global": an encoder gives a few numbers for the whole state. "local": every patch
            of a grid follows one law. A value that is for one kind is refused with the other.
        delays: How many snapshots the networks see.
        modes: Global, like the next eleven. How many POD modes the networks work on, or None for
            the scaled features themselves.
        shift_axes: The axes of the grid along which shifted copies join the data.
        increments: The features, or the modes, on whose level the dynamics do not depend. The
            networks see and forecast their changes, so `delays` must be 2 at least.
        window_columns: At most so many values of those snapshots, their leading ones, are used.
        components: The encoder takes at most so many principal components of those values.
        latent: The size of the latent state z.
        encoder_width: The size of both hidden layers of the default encoder.
        dictionary_width: How many features the dictionary adds to z.
        additive_controls: Whether the dictionary ignores inputs and parameters, so that a step
            of z is linear in them.
        decoder_sines: The size of the decoder's first layer, which is of sines.
        decoder_width: The size of its second, which its least-squares layer combines.
        decoder_ridge: That of the decoder's last layer, in training.
        grid: Local, like the next fourteen. The sizes of those axes of a state that are space.
        variables: How many values each cell has.
        periodic_axes: The axes of that grid that wrap around. The others end in walls.
        patch: So many cells along each axis become the channels of one patch.
        fine_width: The channels of the network on the grid of patches.
        coarse_width: Those on its coarser grids.
        levels: How many times it halves the grid.
        place_channels: How many trained values each place has, for terrain or a fixed force.
        crop: A training example has at most so many patches along each axis.
        crop_margin: So many patches next to a cut are not scored.
        crops: Each step fits the operator to so many, shared among all processes.
        rolled_out_crops: So many of them are rolled out. Each process has one at least.
        noise: Every second crop gets this many times the fit's residual as noise.
        most_noise: It gets at most so many standard deviations.
        memory: A step's fit keeps up to this share of the moments of the step before.
        rank: A bound on that of R, S and L. With None, held-out rows choose it.
        ridge: The relative penalty of the fit that gives a re-lifted step.
        relift: Whether forecasts lift z again at each step. With None, validation decides.
        relift_margin: Global. Then a linear rollout is taken if its error is below this share.
        training_steps: How many steps of the optimizer to take.
        learning_rate: The peak of the cosine schedule. The optimizer is SOAP.
        warmup_steps: The rate rises for at most so many steps.
        gradient_clip: The bound on the gradient's norm, unless the Trainer has its own.
        members: Global. `learn` combines the forecasts of up to so many trainings. If it suggested
            the number itself, it trains the others only where the first leaves doubt.
        pairs: Global, like the next three. Each step fits the operator to so many pairs, shared
            among all processes.
        decoded_pairs: So many of them also give the decoder's last layer and its error.
        batch_factor: A step has this many times the DataModule's `batch_size` of rollouts.
        stride: How many snapshots one step of a training rollout spans.
        rollout_steps: The length to which the training rollouts grow.
        first_rollout_steps: The length from which they start.
        rollout_growth: The share of the training over which they grow.
        scored_steps: Global. How many random steps of each rollout are decoded and scored.
        latent_bound: A training rollout stays within so many standard deviations of z; or, in
            the local kind, of the truth.
        residual_floor: Global. The fit's residual counts only down to this share of the
            reconstruction's error. A lower one is not worth what it costs the other errors.
        free_run_steps: Global. Outside the training steps, the fit that gives a re-lifted step is
            corrected on free runs of up to this length. With 0, it is not.
        epochs: Training is cut into at most so many epochs, each with its validation.
        shortest_epoch: An epoch has about so many steps at least.
        refitted_pairs: Before a validation, the closed-form fits are repeated on so many pairs,
            of snapshots or of patches.
        validated_states: A validation forecasts about so many states.
    """

    shape: tuple[int, ...]
    inputs: int = 0
    parameters: int = 0
    sensors: tuple[int, ...] | None = None

    kind: str = "global"
    delays: int = 1

    modes: int | None = None
    shift_axes: tuple[int, ...] = ()
    increments: tuple[int, ...] = ()
    window_columns: int = 256
    components: int = 48
    latent: int = 8
    encoder_width: int = 64
    dictionary_width: int = 96
    additive_controls: bool = False
    decoder_sines: int = 64
    decoder_width: int = 96
    decoder_ridge: float = 1e-6

    grid: tuple[int, ...] = ()
    variables: int = 1
    periodic_axes: tuple[int, ...] = ()
    patch: tuple[int, ...] = ()
    fine_width: int = 16
    coarse_width: int = 32
    levels: int = 3
    place_channels: int = 4
    crop: tuple[int, ...] = ()
    crop_margin: int = 2
    crops: int = 2
    rolled_out_crops: int = 2
    noise: float = 2.0
    most_noise: float = 0.05
    memory: float = 0.95

    rank: int | None = None
    ridge: float = 1e-8
    relift: bool | None = None
    relift_margin: float = 0.9

    training_steps: int = 600
    learning_rate: float = 1.5e-2
    warmup_steps: int = WARMUP_STEPS
    gradient_clip: float = 5.0
    members: int = 1

    pairs: int = 768
    decoded_pairs: int = 512
    batch_factor: int = 2
    stride: int = 1
    rollout_steps: int = 16
    first_rollout_steps: int = 2
    rollout_growth: float = 0.5
    scored_steps: int = 2
    latent_bound: float = 8.0
    residual_floor: float = 0.01
    free_run_steps: int = 0

    epochs: int = 10
    shortest_epoch: int = 40
    refitted_pairs: int = 8192
    validated_states: int = 8192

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
        if self.increments:
            self._check_the_increments()
        if self.inputs and self.relift is False:
            raise ValueError("inputs act through the dictionary, so the recipe must relift")
        if self.inputs and self.stride > 1:
            raise ValueError("inputs change at every snapshot, so the recipe's stride must be 1")
        if any(axis >= len(self.shape) for axis in self.shift_axes):
            raise ValueError(
                f"expected shift_axes among the axes of shape {self.shape}, got {self.shift_axes}"
            )

    @classmethod
    def suggest(cls, data: "TrajectoryDataModule", **fixed: Setting) -> "Recipe":
        """Choose the sizes by cheap closed-form probes on the training and validation parts.

        Any `fixed` values are kept, and the other choices are made to suit them.

        >>> import torch
        >>> from torchdmd.lightning import TrajectoryDataModule
        >>> wave = torch.sin(torch.linspace(0, 6, 50) - 0.3 * torch.arange(300.0)[:, None])
        >>> recipe = Recipe.suggest(TrajectoryDataModule(wave, steps=8), training_steps=100)
        >>> recipe.modes, recipe.delays, recipe.training_steps
        (2, 1, 100)
        """
        from torchdmd.lightning.learning.suggestion import suggested  # It builds on this module.

        return suggested(data, fixed)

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
            raise ValueError("patches act on each other through the network, so it must relift")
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
            if crop * patch < cells and crop <= 2 * self.crop_margin:
                raise ValueError(f"margins of {self.crop_margin} leave nothing of a crop of {crop}")
        if self.memory >= 1:
            raise ValueError(f"expected the recipe's memory to be below 1, got {self.memory}")


def sizes_in(values: Mapping[str, Setting], name: str) -> tuple[int, ...]:
    """One of a recipe's lists, checked; or nothing if it is not among these values."""
    return cast(tuple[int, ...], _checked(name, values.get(name, ()), default=()))


def window_rows(recipe: Recipe) -> int:
    """How many rows the encoder's window has. An increment takes two snapshots."""
    return recipe.delays - bool(recipe.increments)


def window_columns(recipe: Recipe) -> int:
    """How many leading values of each snapshot enter that window."""
    available = len(recipe.sensors or ()) or recipe.modes or math.prod(recipe.shape)
    return min(available, max(recipe.window_columns // window_rows(recipe), _FEWEST_COLUMNS))


def component_count(recipe: Recipe) -> int:
    return min(recipe.components, window_rows(recipe) * window_columns(recipe))


def encoder_size(recipe: Recipe) -> int:
    """It takes a window's components, the inputs that acted within it, and the parameters."""
    return component_count(recipe) + (window_rows(recipe) - 1) * recipe.inputs + recipe.parameters


_COUNTS_FROM_ZERO = ("inputs", "parameters", "place_channels", "crop_margin", "free_run_steps")
_SIZES = ("shape", "grid", "patch", "crop")
_INDICES = ("sensors", "shift_axes", "periodic_axes", "increments")
_RATES_FROM_ZERO = (
    "learning_rate",
    "residual_floor",
    "relift_margin",
    "noise",
    "most_noise",
    "memory",
)


def _checked(name: str, value: Setting, default: object) -> Setting:
    """The value as a plain one of its field's type."""
    label = f"the recipe's {name}"
    if name == "kind" or (value is None and default is None):
        return value
    if name in _SIZES + _INDICES:
        if isinstance(value, str) or not isinstance(value, Sequence):
            raise ValueError(f"expected {label} to be a list of integers, got {value!r}")
        least = 1 if name in _SIZES else 0
        return tuple(checks.integer(f"each of {label}", item, least) for item in value)
    if name in ("relift", "additive_controls"):
        if not isinstance(value, bool):
            allowed = "True, False or None" if default is None else "True or False"
            raise ValueError(f"expected {label} to be {allowed}, got {value!r}")
        return value
    if name in _RATES_FROM_ZERO:
        return checks.non_negative(label, value)
    if isinstance(default, float):
        return checks.positive(label, value)
    return checks.integer(label, value, least=0 if name in _COUNTS_FROM_ZERO else 1)
