"""The closed-form models of the same data, which a learned one has to beat."""

import math
import sys
import time
import warnings
from dataclasses import dataclass
from itertools import product

from torchdmd._support.errors import NumericalWarning
from torchdmd._support.module import frozen
from torchdmd._support.progress import progress
from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.selection.choice import choose, has_room
from torchdmd.evaluation.splits import Span
from torchdmd.models.chain import Chain
from torchdmd.models.members import in_double, refit
from torchdmd.models.recipes import ExtendedDMD
from torchdmd.operators.forecaster import Forecaster
from torchdmd.search.beyond import extrapolates, largest_amplitude, shows_growth
from torchdmd.search.request import Request
from torchdmd.search.trials import Judged, Trials
from torchdmd.search.validation import Validation
from torchdmd.stages import Scale
from torchdmd.stages.dictionaries import RecentPolynomial
from torchdmd.training.recipe import Recipe

_IN_MEMORY = 2**25  # `select` holds several copies of its data, so more values are reduced first.
_HISTORY_VALUES = 2**23  # of such data, in the context of one forecast
_DELAYS = (8, 20, 45)
_DEGREES = (2, 3)
_RECENT = (1, 3, 9)  # how many of the delays enter the polynomial
_MOST_FEATURES = 400
_ROWS_A_FEATURE = 15
_CLIPPED = 16  # times the largest training value. A polynomial's arguments stop there.


@dataclass(frozen=True)
class Selection:
    """`select`'s model."""

    data: TrainingData
    recipe: Recipe
    most_context: int
    name = "select"

    def fit(self, spans: list[Span]) -> Forecaster:
        data, runs = self.data, self.data.runs
        observed = runs.read(spans)
        inputs = observed.input_runs()
        most_context = self.most_context
        if len(runs.states) > 1 and spans != runs.whole:  # Validation must have room for it.
            room = max(span.stop for span in data.split.validation) - data.steps
            most_context = min(most_context, room)
        if sum(runs.lengths) * runs.features <= _IN_MEMORY:
            unit = data.reduction.scale.unit
            holes = runs.holes_in(spans)
            by_run = None if holes is None else list(holes.split([span.length for span in spans]))
            return choose(observed.runs(), data.steps, inputs, data.dt, unit, most_context, by_run)
        most_context = min(most_context, math.ceil(_HISTORY_VALUES / runs.features))
        modes = self.recipe.modes if self.recipe.kind == "global" else data.reduction.most_modes
        coordinates = data.reduction.coordinates(modes, self.recipe.shift_axes)
        reduced = coordinates.of(spans).targets
        operator = choose(reduced, data.steps, inputs, data.dt, None, most_context)
        chain = Chain(*map(frozen, coordinates.stages), operator=operator)
        chain.mark_fitted(runs.features, operator.controls, observed.snapshots.dtype, runs.device)
        return chain


@dataclass(frozen=True)
class Autoregression:
    """A re-lifted polynomial one, which suits a machine with inputs and few outputs."""

    data: TrainingData
    amplitude: float  # the largest of the training data, in standard units
    delays: int
    degree: int
    recent: int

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
        return has_rows and self.recent <= self.delays <= self.data.longest_window

    def fit(self, spans: list[Span]) -> Forecaster:
        runs = self.data.runs
        recent_values = self.recent * runs.features
        dictionary = RecentPolynomial(self.degree, recent_values, _CLIPPED * self.amplitude)
        operator = ExtendedDMD(dictionary, ridge=0.0, dt=runs.dt, delays=self.delays, relift=True)
        model = Chain(Scale(center=True), operator=operator)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # Validation judges each fit.
            return refit(model, *in_double(runs.read(spans)))


class ClosedForms:
    """Those that suit the data, fitted to its training part."""

    def __init__(self, data: TrainingData, recipe: Recipe, request: Request) -> None:
        """Delays that the user has fixed bound their histories too."""
        obstacle = _why_none(data)
        self.compete = request.fallback
        self.remarks = [obstacle] if obstacle is not None and request.fallback else []
        self.must_follow_growth = obstacle is None and shows_growth(data)
        self._data = data
        self._fits: list[tuple[Selection | Autoregression, Forecaster, float]] = []
        if obstacle is None and (request.fallback or self.must_follow_growth):
            most_context = recipe.delays if "delays" in request.fixed else sys.maxsize
            for rival in progress(rivals_for(data, recipe, most_context), "Fitting closed forms"):
                start = time.perf_counter()
                model = rival.fit(data.split.training)
                self._fits.append((rival, model, time.perf_counter() - start))

    @property
    def context(self) -> int:
        return max((model.context for _, model, _ in self._fits), default=1)

    def judged(self, validation: Validation, trials: Trials) -> list[Judged]:
        """`select`'s model, and then the best of any polynomials."""
        found = []
        for rival, model, seconds in self._fits:
            found.append(Judged(rival.name, model, validation.backtest(model)))
            trials.record(found[-1], steps=0, seconds=seconds)
        return found[:1] + sorted(found[1:], key=lambda each: each.backtest.score)[:1]

    def refitted(self, name: str) -> Forecaster:
        """To all of the data."""
        return self._named(name).fit(self._data.runs.whole)

    def extrapolates(self, judged: Judged) -> bool:
        return extrapolates(self._named(judged.name).fit, judged.model.context, self._data)

    def _named(self, name: str) -> Selection | Autoregression:
        return next(rival for rival, *_ in self._fits if rival.name == name)


def _why_none(data: TrainingData) -> str | None:
    """The reason, if no closed-form model can compete on this data."""
    if data.sensors or data.runs.parameter_count:
        return "select takes no parameters or sensors, so there was no fallback."
    if data.runs.places is not None:
        return "select knows no places, so there was no fallback."
    if not has_room([span.length for span in data.split.training], data.steps):
        return "The runs are too short for select, so there was no fallback."
    return None


def rivals_for(
    data: TrainingData, recipe: Recipe, most_context: int
) -> list[Selection | Autoregression]:
    rivals: list[Selection | Autoregression] = [Selection(data, recipe, most_context)]
    if recipe.inputs:
        amplitude = largest_amplitude(data)
        windows = sorted({min(delays, most_context) for delays in _DELAYS})
        for delays, degree, recent in product(windows, _DEGREES, _RECENT):
            rival = Autoregression(data, amplitude, delays=delays, degree=degree, recent=recent)
            if rival.suits_the_data():
                rivals.append(rival)
    return rivals
