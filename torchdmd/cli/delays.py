"""`--delays auto`: the delays and the rank at which a fit has modes for the data's own cycles."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence, Sized
from typing import NamedTuple

import torch

from torchdmd._support.clock import Stamps
from torchdmd._support.errors import NumericalWarning
from torchdmd._support.progress import progress
from torchdmd.cli.models import build_model, scale_of
from torchdmd.evaluation import scores, splits
from torchdmd.evaluation.assessment import Assessment, assess, hold_out
from torchdmd.evaluation.cycles.content import Cycle, find_content
from torchdmd.evaluation.cycles.segments import segments
from torchdmd.evaluation.modes import belongs
from torchdmd.io.inputs import undriven
from torchdmd.io.recording import Recording
from torchdmd.operators.forecaster import Forecaster
from torchdmd.stages.observed import Observed
from torchdmd.stages.scale import check_scale, weighed

_CYCLES = 3  # as many as a finding names
_PERIODS_A_WINDOW = (1, 2, 0.5)
_WINDOWS_A_RUN = 5
_MOST_DELAYS = 768
_WIDEST = 1600  # values of a window, as far as the data has so many directions
_RIDGE = 1e-4  # It hardly moves a frequency, and to choose one takes ten times as long.
_FEWEST_DELAYS = 2
_WITHOUT_CYCLES = (1, 2, 4, 8, 16, 32)
_WORTH_MORE_DELAYS = 0.98  # of the held-out error
_MODEL_FLAGS = ("delays", "horizon", "kernel", "dictionary", "steps", "max_radius")


class SecondFit(NamedTuple):
    assessment: Assessment
    stamps: list[Stamps | None]  # of the runs that were long enough
    flags: str


def resolved(arguments: Namespace, recording: Recording) -> Namespace:
    """The flags, with a number of delays. A rank, a ridge or a horizon that was given stays."""
    observed = Observed.of(undriven(recording.trajectories)[0], None, torch.device("cpu"))
    unit = weighed(observed, check_scale(scale_of(arguments))).unit
    cycles = find_content(segments(recording.trajectories, unit, None)).cycles[:_CYCLES]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # The chosen fit gives its own.
        if cycles:
            return _for_cycles(arguments, recording, cycles)
        return _for_forecasts(arguments, recording)


def spelled(arguments: Namespace) -> str:
    """The flags that `resolved` chooses."""
    flags = [f"--delays {arguments.delays}"]
    flags += [f"--horizon {arguments.horizon}"] if arguments.horizon else []
    flags += [f"--rank {str(arguments.rank).lower()}"]
    flags += [] if arguments.ridge is None else [f"--ridge {arguments.ridge}"]
    return " ".join(flags + ["--center"] * arguments.center)


def second_fit(arguments: Namespace, recording: Recording, first: Assessment) -> SecondFit | None:
    """That of `--delays auto`, if the user chose no model, and only this one has the main cycle."""
    chose_a_model = any(getattr(arguments, name) is not None for name in _MODEL_FLAGS)
    chose_a_model |= (arguments.rank, arguments.method) != ("auto", "optimal")
    if chose_a_model or not first.lacks_the_main_cycle:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # It is only there to be looked at.
        chosen = _for_cycles(arguments, recording, first.content.cycles[:_CYCLES])
        runs = [rows for rows in recording.trajectories if len(rows) > chosen.delays]
        head, tail = splits.split_tail(runs, arguments.holdout, chosen.delays)
        held_out = None
        if tail and max(map(len, head), default=0) >= chosen.delays + (chosen.horizon or 1):
            held_out = hold_out(_fitted(chosen, head, recording.dt), head, runs, 1)
        second = assess(_fitted(chosen, runs, recording.dt), runs, held_out)
    every_run = zip(recording.trajectories, recording.stamps, strict=True)
    stamps = [each for rows, each in every_run if len(rows) > chosen.delays]
    return None if second.lacks_the_main_cycle else SecondFit(second, stamps, spelled(chosen))


def _for_cycles(arguments: Namespace, recording: Recording, cycles: list[Cycle]) -> Namespace:
    """The first candidate with a mode for each; or else that with most of their variance."""
    tried = []
    for candidate in progress(list(_candidates(arguments, recording, cycles)), "Trying delays"):
        model = _fitted(candidate, recording.trajectories, recording.dt)
        values = model.spectrum().eigenvalues.tolist()
        found = [cycle for cycle in cycles if any(belongs(value, cycle) for value in values)]
        if len(found) == len(cycles):
            return candidate
        tried.append((sum(cycle.share for cycle in found), candidate))
    return max(tried, key=lambda each: each[0])[1]


def _candidates(
    arguments: Namespace, recording: Recording, cycles: list[Cycle]
) -> Iterator[Namespace]:
    """Low ranks come first, since each further mode is more likely to be noise."""
    longest_period = 1 / min(cycle.frequency for cycle in cycles)
    room = _room(arguments, recording)
    windows = dict.fromkeys(
        min(max(round(periods * longest_period), 4 * len(cycles)), room)
        for periods in _PERIODS_A_WINDOW
    )
    least = 2 * len(cycles) + 2  # for a level and a trend too
    ranks = [least, 2 * least, 4 * least] if arguments.rank == "auto" else [arguments.rank]
    # Over a horizon, noise does not pull the eigenvalues inward.
    has_a_horizon = arguments.method == "optimal" and arguments.max_radius is None
    ridge = _RIDGE if arguments.ridge is None and has_a_horizon else arguments.ridge
    for rank in ranks:
        for delays in windows:
            horizon = arguments.horizon or (delays if has_a_horizon else None)
            yield _with(
                arguments, delays=delays, horizon=horizon, rank=rank, ridge=ridge, center=True
            )


def _for_forecasts(arguments: Namespace, recording: Recording) -> Namespace:
    """Without a cycle to resolve: the fewest delays that forecast the end of the data as well."""
    windows = [delays for delays in _WITHOUT_CYCLES if delays <= _room(arguments, recording)]
    runs = [rows for rows in recording.trajectories if len(rows) > windows[-1]]
    head, tail = splits.split_tail(runs, 0.25, windows[-1])
    errors = {}
    for delays in windows:
        model = _fitted(_with(arguments, delays=delays), head, recording.dt)
        same_truths = splits.after(head, runs, delays)
        errors[delays] = scores.score(model, same_truths or tail).model
    least = min(errors.values())
    good = [delays for delays in windows if _WORTH_MORE_DELAYS * errors[delays] <= least]
    return _with(arguments, delays=min(good, default=1))


def _room(arguments: Namespace, recording: Recording) -> int:
    lengths = [len(rows) for rows in recording.trajectories]
    directions = min(recording.trajectories[0].shape[1], sum(lengths))
    by_length = (max(lengths) - (arguments.horizon or 0)) // _WINDOWS_A_RUN
    return max(min(by_length, max(_WIDEST // directions, _FEWEST_DELAYS), _MOST_DELAYS), 1)


def _with(arguments: Namespace, **changes: object) -> Namespace:
    return Namespace(**vars(arguments) | changes)


def _fitted(arguments: Namespace, runs: Sequence[Sized], dt: float) -> Forecaster:
    model = build_model(arguments, dt)
    states, inputs = undriven([rows for rows in runs if len(rows) > model.context])
    return model.fit(states, inputs=inputs, device=arguments.device)
