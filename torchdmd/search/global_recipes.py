"""The candidates of the global kind. Cheap closed-form probes choose the sizes of the first."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from torch import Tensor

from torchdmd.data.components import Components
from torchdmd.data.reduction import Coordinates, ReducedRuns
from torchdmd.data.training_data import TrainingData
from torchdmd.models.members import SEPARATE_FEATURES
from torchdmd.search import levels, probes
from torchdmd.search.draft import Draft
from torchdmd.search.request import Candidate
from torchdmd.training.recipe import (
    Recipe,
    Setting,
    component_count,
    encoder_size,
    window_columns,
    window_rows,
)

_FIELD_DELAYS = (1, 2, 3, 4, 6, 8)
_TABLE_DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_SENSOR_DELAYS = 16
_NOISY = 1e-4  # Above this share of noise, a window averages some of it away.
_DELAYS_IN_NOISE = 4
_PROBED_STEPS = 4
_AS_GOOD = 1.15  # A shorter window is preferred up to this factor of the error.
_RESOLVED = 0.1  # With a probe's error below this, the window of a field or a machine tells enough.
_LONGER = 3  # Otherwise a candidate has so many times the delays, since probes see few rows.
_LONGEST_ROLLOUT = 48
_SPARE_LATENT = 4  # Coordinates beyond an embedding's make the dynamics smoother.
_LEAST_LATENT = 8
_MOST_LATENT = 20
_NARROWEST_DECODER = 96
_WIDEST_DECODER = 224
_FEWEST_TRAINING_STEPS = 600  # Between these two, there is a step for each training row.
_MOST_TRAINING_STEPS = 2400

# A machine is a table with inputs. Its outputs are nearly linear in its state, and its noise
# leaves a floor on the residual. So the effort goes into long rollouts, and not into the decoder.
_MACHINE: dict[str, Setting] = {
    "dictionary_width": 48,
    "decoder_sines": 16,
    "residual_floor": 1.0,
}
_MACHINE_DECODER_WIDTH = 32
_MACHINE_ROLLOUT = 128
_ROLLOUTS_A_RUN = 4
_FORECASTS_A_FREE_RUN = 16
_LONGEST_FREE_RUN = 2048
_NEARLY_LINEAR = 2e-3  # With a linear fit's error below this, a window tells enough.
_AS_GOOD_LINEARLY = 1.02

_ROWS_FOR_ONE_MEMBER = 8000  # With fewer, chance decides much of what a training learns.
_STEPS_OF_ALL_MEMBERS = 7200  # about
_MOST_MEMBERS = 9

_FEW_ROWS = 2000  # They may be too few for the suggested model, so a small one is tried too.
_SMALL_TABLE_DELAYS = 8
_SMALL_ENCODER_WIDTH = 16
_SMALL_DICTIONARY_WIDTH = 24
_SMALL_RIDGE = 1e-3
_SMALL_MACHINE_STEPS = 400
_PROBED = ("modes", "shift_axes", "increments", "delays")  # Other candidates take these over.


def candidates(data: TrainingData, fixed: Mapping[str, Setting]) -> Iterator[Candidate]:
    """The best guess, and then each of its choices otherwise."""
    draft = _drafted(data, fixed)
    first = draft.recipe
    yield Candidate("global", first)
    probed = {name: getattr(first, name) for name in _PROBED}
    if first.increments:
        yield Candidate("global, levels", _drafted(data, {"increments": (), **fixed}).recipe)
    if first.increments and first.inputs:  # Feedback leaves networks no data on other inputs.
        additive = replace(first, additive_controls=bool(fixed.get("additive_controls", True)))
        yield Candidate("global, additive controls", additive, handicap=-1)
    if data.reduction.row_count(()) < _FEW_ROWS and not first.shift_axes:
        yield Candidate("global, small", _small(data, first, probed, fixed), handicap=-1)
    delays = min(_LONGER * first.delays, data.longest_window)
    if delays > first.delays and draft.doubts_its_window:
        longer = _drafted(data, {**probed, "delays": delays, **fixed}).recipe
        yield Candidate(f"global, {delays} delays", longer, handicap=1)


def _drafted(data: TrainingData, fixed: Mapping[str, Setting]) -> "_Draft":
    draft = _probed(data, fixed)
    if is_a_machine(draft.recipe):
        draft.suit_a_machine()
    draft.choose_members()
    return draft


def _probed(data: TrainingData, fixed: Mapping[str, Setting]) -> "_Draft":
    first: dict[str, Setting] = {"delays": 2} if fixed.get("increments") else {}
    draft = _Draft(data, fixed, **first)
    draft.choose_linear_stages()
    draft.choose_increments()
    draft.choose_rollouts()
    draft.choose_delays()
    draft.choose_networks()
    draft.choose_training_steps()
    return draft


def is_a_machine(recipe: Recipe) -> bool:
    """Whether it is a table with inputs, of which all columns are seen."""
    is_a_table = recipe.kind == "global" and recipe.modes is None
    return is_a_table and recipe.inputs > 0 and not recipe.sensors


def _small(
    data: TrainingData, first: Recipe, probed: dict[str, Setting], fixed: Mapping[str, Setting]
) -> Recipe:
    """A small and damped model, for few rows."""
    small = probed | {
        "free_run_steps": first.free_run_steps,
        "encoder_width": _encoder_width(first, _SMALL_ENCODER_WIDTH),
        "dictionary_width": _SMALL_DICTIONARY_WIDTH,
        "ridge": _SMALL_RIDGE,
    }
    if first.modes is None:
        small["delays"] = max(first.delays, min(_SMALL_TABLE_DELAYS, data.longest_window))
    if is_a_machine(first):
        small["training_steps"] = _SMALL_MACHINE_STEPS
    draft = _probed(data, small | dict(fixed))
    draft.choose(latent=min(draft.recipe.latent, _LEAST_LATENT))
    draft.choose_members()
    return draft.recipe


def _encoder_width(recipe: Recipe, width: int) -> int:
    """From sensors, the encoder has more to work out."""
    return 2 * width if recipe.sensors else width


class _Draft(Draft):
    noise = 0.0  # its share of the variance
    doubts_its_window = False  # whether no window that was probed tells enough

    def choose_linear_stages(self) -> None:
        """A field is reduced to the modes above its noise. A table keeps its columns."""
        reduction, features = self.data.reduction, self.data.runs.features
        if features <= SEPARATE_FEATURES:
            return
        if "shift_axes" not in self.fixed:
            self.choose(shift_axes=reduction.symmetric_axes())
        axes = self.recipe.shift_axes
        signal = probes.signal(reduction.modes(axes), reduction.row_count(axes), features)
        self.noise = signal.noise
        self.choose(modes=signal.modes)

    def choose_increments(self) -> None:
        recipe, coordinates = self.recipe, self._coordinates
        has_room = self.fixed.get("delays") != 1 and self.data.longest_window > 1
        if "increments" in self.fixed or recipe.sensors or not has_room:
            return
        training, validation = coordinates.training, self._held_out(levels.WINDOW)
        if recipe.modes is None:
            free = levels.free_columns(training, validation, self.data.steps)
        else:
            free = list(range(recipe.modes)) if levels.is_a_free_field(training, validation) else []
        if free:
            self.choose(increments=free, delays=2)

    def choose_rollouts(self) -> None:
        """Finely sampled runs take longer steps, so that a rollout spans the whole forecast."""
        steps = self.data.steps
        if not self.recipe.inputs:
            longest = math.ceil(steps / _LONGEST_ROLLOUT)
            self.choose(stride=probes.fine_stride(self._training.targets, longest))
        self.choose(rollout_steps=max(min(steps // self.recipe.stride, _LONGEST_ROLLOUT), 1))

    def choose_delays(self) -> None:
        lost = self.recipe.delays - window_rows(self.recipe)
        room = max(self.data.longest_window - lost, 1)
        if self.recipe.sensors:
            self.choose(delays=min(_SENSOR_DELAYS, room))
        elif "delays" not in self.fixed:
            fewest = min(_DELAYS_IN_NOISE, room) if self.noise > _NOISY else 1
            usual = _TABLE_DELAYS if self.recipe.modes is None else _FIELD_DELAYS
            candidates = [rows for rows in usual if fewest <= rows <= room]
            rows = self._shortest_good_window(candidates or [fewest])
            if is_a_machine(self.recipe):
                rows = self._window_against_noise(rows, room)
            self.choose(delays=rows + lost)
        self.require_room()

    def choose_networks(self) -> None:
        training = self._training
        found = len(_components(self.recipe, training.seen).sizes)
        if found < component_count(self.recipe):  # The windows span fewer directions.
            self.choose(components=found)

        # Where the encoder sees only sensors, single states show the dimension.
        whole = self.recipe
        if whole.sensors:
            whole = replace(whole, sensors=None, delays=1, components=Recipe.components)
        of_states = _components(whole, training.targets)
        dimension = probes.dimension(training.targets, of_states)
        latent = _LEAST_LATENT
        if dimension is not None:  # An embedding needs twice the dimension.
            latent = max(2 * dimension + _SPARE_LATENT, _LEAST_LATENT)
        outputs = training.targets[0].shape[1]
        self.choose(
            latent=min(latent, _MOST_LATENT, encoder_size(self.recipe)),
            encoder_width=_encoder_width(self.recipe, Recipe.encoder_width),
            decoder_width=min(max(3 * outputs // 2, _NARROWEST_DECODER), _WIDEST_DECODER),
        )

    def choose_training_steps(self) -> None:
        rows = self.data.reduction.row_count(self.recipe.shift_axes)
        self.choose(training_steps=min(max(rows, _FEWEST_TRAINING_STEPS), _MOST_TRAINING_STEPS))

    def choose_members(self) -> None:
        """An odd number, which has a middle."""
        new_rows = sum(span.length for span in self.data.repeats.distinct)
        if new_rows < _ROWS_FOR_ONE_MEMBER and not self.recipe.shift_axes:
            pairs = _STEPS_OF_ALL_MEMBERS // self.recipe.training_steps // 2
            self.choose(members=min(2 * pairs + 1, _MOST_MEMBERS))

    def suit_a_machine(self) -> None:
        longest_run = max(span.length for span in self.data.split.training)
        rollout = min(_MACHINE_ROLLOUT, longest_run // _ROLLOUTS_A_RUN)
        self.choose(
            **_MACHINE,
            decoder_width=max(_MACHINE_DECODER_WIDTH, 4 * self.data.runs.features),
            rollout_steps=max(rollout, self.recipe.rollout_steps),
            free_run_steps=min(_FORECASTS_A_FREE_RUN * self.data.steps, _LONGEST_FREE_RUN),
        )

    def _lead(self, training: ReducedRuns, validation: ReducedRuns, window: int) -> int:
        """How far ahead a probe predicts."""
        room = min(max(map(len, runs.seen)) for runs in (training, validation)) - window
        return min(_PROBED_STEPS * self.recipe.stride, room)

    def _window_against_noise(self, shortest: int, room: int) -> int:
        """The shortest one, or a longer one from which a linear fit predicts better."""
        longer = [delays for delays in _TABLE_DELAYS if shortest < delays <= room]
        if not longer:
            return shortest
        validation = self._validation(max(longer))
        errors = probes.linear_errors(self._training, validation, [shortest, *longer])
        if errors[shortest] < _NEARLY_LINEAR:
            return shortest
        least = min(errors.values())
        good = [delays for delays, error in errors.items() if error <= _AS_GOOD_LINEARLY * least]
        return min(good, default=shortest)

    def _held_out(self, earlier: int) -> ReducedRuns:
        spans = [span.with_earlier(earlier) for span in self.data.split.validation]
        return self._coordinates.of(spans)

    def _validation(self, window: int) -> ReducedRuns:
        """As the networks will see it, like the next."""
        increments = self._coordinates.increments(self.recipe.increments)
        return self._held_out(window + (increments is not None)).by(increments)

    @property
    def _training(self) -> ReducedRuns:
        return self._coordinates.training.by(self._coordinates.increments(self.recipe.increments))

    @property
    def _coordinates(self) -> Coordinates:
        return self.data.reduction.coordinates(self.recipe.modes, self.recipe.shift_axes)

    def _shortest_good_window(self, candidates: list[int]) -> int:
        """The fewest delays from which a kernel fit predicts the validation part about as well."""
        if len(candidates) == 1:
            return candidates[0]
        longest = candidates[-1]
        training = self._training
        validation = self._validation(longest)
        lead = self._lead(training, validation, longest)

        errors: dict[int, float] = {}
        for delays in candidates:
            components = _components(
                replace(self.recipe, delays=delays, increments=()), training.seen
            )
            errors[delays] = probes.prediction_error(
                training, validation, components, longest, lead
            )
            # In a closed loop, a longer window also learns the controller, which other inputs undo.
            is_enough = self.recipe.modes is not None or is_a_machine(self.recipe)
            if is_enough and errors[delays] < _RESOLVED:
                return delays
            so_far = list(errors.values())
            if min(so_far[-2:]) > min(so_far):  # Two longer windows have not helped.
                break
        least = min(errors.values())
        self.doubts_its_window = least >= _RESOLVED
        good = [delays for delays, error in errors.items() if error <= _AS_GOOD * least]
        return min(good, default=candidates[0])


def _components(recipe: Recipe, runs: list[Tensor]) -> Components:
    return Components.of(runs, window_rows(recipe), window_columns(recipe), recipe.components)
