"""The closed-form models of the same data, which a learned one has to beat."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.module import frozen
from torchdmd.evaluation.selection.choice import choose, has_room
from torchdmd.evaluation.splits import Span
from torchdmd.lightning.data import TrajectoryDataModule
from torchdmd.lightning.learning.draft import longest_window
from torchdmd.lightning.learning.extrapolation import amplitudes, extrapolates
from torchdmd.lightning.learning.recipe import Recipe
from torchdmd.models.ensemble import Ensemble, in_double
from torchdmd.models.members import refit
from torchdmd.models.recipes import ExtendedDMD
from torchdmd.models.validated import ValidatedChain
from torchdmd.stages import Scale
from torchdmd.stages.dictionaries import RecentPolynomial

_IN_MEMORY = 2**25  # `select` holds several copies of its data, so more values are reduced first.
_HISTORY_VALUES = 2**23  # of such data, in the context of one forecast
_DELAYS = (8, 20, 45)
_DEGREES = (2, 3)
_RECENT = (1, 3, 9)  # how many of the delays enter the polynomial
_MOST_FEATURES = 400
_ROWS_A_FEATURE = 15
# How far a polynomial's forecast may go, in multiples of the largest training value:
_LIMIT_IN_A_BLEND = 2
_LIMIT_ALONE = 8
_CLIPPED = 16


@dataclass(frozen=True)
class Selection:
    """`select`'s model."""

    data: TrajectoryDataModule
    recipe: Recipe
    most_context: int
    label = "select"
    name = "select"
    is_one_of_many = False

    def limit(self, weight: float) -> float | None:
        """See `Blend`. A linear model may rightly follow a trend as far as it goes."""
        return None

    def handover(self) -> float | None:
        """See `Blend`. A linear model is no better a guide to other amplitudes than networks."""
        return None

    def fit(self, spans: list[Span]) -> Ensemble | ValidatedChain:
        data, runs = self.data, self.data.runs
        observed = runs.read(spans)
        inputs = observed.input_runs()
        most_context = self.most_context
        if len(runs.states) > 1 and spans != runs.whole:  # Validation must have room for it.
            room = max(span.stop for span in data.split.validation) - data.steps
            most_context = min(most_context, room)
        shape = list(self.recipe.shape)
        if sum(runs.lengths) * runs.features <= _IN_MEMORY:
            unit = data.reduction.scale.unit
            holes = runs.holes_in(spans)
            by_run = None if holes is None else list(holes.split([span.length for span in spans]))
            model = choose(observed.runs(), data.steps, inputs, data.dt, unit, most_context, by_run)
            model.shape = shape
            return model
        most_context = min(most_context, math.ceil(_HISTORY_VALUES / runs.features))
        modes = self.recipe.modes if self.recipe.kind == "global" else data.reduction.most_modes
        coordinates = data.reduction.coordinates(modes, self.recipe.shift_axes)
        reduced = coordinates.of(spans).targets
        operator = choose(reduced, data.steps, inputs, data.dt, None, most_context)
        chain = ValidatedChain(*map(frozen, coordinates.stages), operator=operator, shape=shape)
        chain.mark_fitted(runs.features, operator.controls, observed.snapshots.dtype, runs.device)
        return chain


@dataclass(frozen=True)
class Autoregression:
    """A re-lifted polynomial one, which suits a machine with inputs and few outputs."""

    data: TrajectoryDataModule
    recipe: Recipe
    delays: int
    degree: int
    recent: int
    label = "polynomial"
    is_one_of_many = True

    @property
    def name(self) -> str:
        return (
            f"a polynomial of degree {self.degree} in the last {self.recent} of "
            f"{self.delays} delays"
        )

    def suits_the_data(self) -> bool:
        outputs = self.data.runs.features
        linear = self.delays * (outputs + self.data.controls)
        products = math.comb(self.recent * outputs + self.degree, self.degree)
        rows = sum(span.length for span in self.data.split.training)
        has_rows = linear + products <= min(_MOST_FEATURES, rows / _ROWS_A_FEATURE)
        return has_rows and self.recent <= self.delays <= longest_window(self.data)

    def fit(self, spans: list[Span]) -> ValidatedChain:
        runs = self.data.runs
        dictionary = RecentPolynomial(
            self.degree, self.recent * runs.features, _CLIPPED * self._largest
        )
        operator = ExtendedDMD(dictionary, ridge=0.0, dt=runs.dt, delays=self.delays, relift=True)
        model = ValidatedChain(Scale(center=True), operator=operator, shape=list(self.recipe.shape))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # Validation judges each fit.
            return refit(model, *in_double(runs.read(spans)))

    def limit(self, weight: float) -> float:
        """A polynomial can pass every validation, and run away just outside what it has seen."""
        return (_LIMIT_IN_A_BLEND if weight else _LIMIT_ALONE) * self._largest

    def handover(self) -> float | None:
        """If its form is the machine's own, it knows more of other amplitudes than networks do."""
        return self._largest if extrapolates(self.fit, self.delays, self.data) else None

    @cached_property
    def _largest(self) -> float:
        """Of the training states, in standard units."""
        return float(torch.cat(amplitudes(self.data)).max())


Rival = Selection | Autoregression


def why_none(data: TrajectoryDataModule) -> str | None:
    """The reason, if no closed-form model can compete on this data."""
    if data.sensors or data.runs.parameter_count:
        return "select takes no parameters or sensors, so there was no fallback."
    if not has_room([span.length for span in data.split.training], data.steps):
        return "The runs are too short for select, so there was no fallback."
    return None


def rivals_for(data: TrajectoryDataModule, recipe: Recipe, most_context: int) -> list[Rival]:
    rivals: list[Rival] = [Selection(data, recipe, most_context)]
    if recipe.inputs:
        windows = sorted({min(delays, most_context) for delays in _DELAYS})
        for delays, degree, recent in product(windows, _DEGREES, _RECENT):
            rival = Autoregression(data, recipe, delays=delays, degree=degree, recent=recent)
            if rival.suits_the_data():
                rivals.append(rival)
    return rivals
