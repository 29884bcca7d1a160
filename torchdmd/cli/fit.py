"""`torchdmd fit`: score a held-out tail, fit all of the data, and report."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd.cli import common, delays, learning, results
from torchdmd.cli.balance import balance
from torchdmd.cli.console import say
from torchdmd.cli.laws import LawLearner
from torchdmd.cli.models import build_model, fewest_snapshots, unshardable
from torchdmd.distributed.launch import Launch, launched, launched_by_lightning
from torchdmd.evaluation import splits
from torchdmd.evaluation.assessment import Assessment, HeldOut, assess, hold_out
from torchdmd.io import model_file, vtk_writer
from torchdmd.io.inputs import find_columns, split_inputs, undriven, with_inputs, with_their_holes
from torchdmd.io.on_disk import part
from torchdmd.io.outputs import Outputs
from torchdmd.io.recording import Recording
from torchdmd.models.calibrated import Calibrated

_FEWEST_PAIRS = 2


def run(arguments: Namespace) -> None:
    with Outputs(arguments.out, results.NAMES).claimed():
        fit_and_report(arguments)


def fit_and_report(arguments: Namespace, configured: learning.Configured | None = None) -> None:
    """Into a folder that is claimed."""
    common.check(arguments)
    build_model(arguments, 1.0)  # Wrong flags should not wait for a large file.
    # A config's Trainer starts and joins its own processes.
    launching = launched if configured is None else launched_by_lightning
    configured = configured or learning.Configured()
    with launching(arguments.device) as launch:
        if not launch.alone and (flag := unshardable(arguments)):
            raise ValueError(f"--{flag} runs in one process: start it without torchrun")
        with launch.together():
            plain = arguments.delays is None and launch.alone
            is_global = arguments.sensors or configured.recipe.get("kind") == "global"
            uneven = plain and arguments.method == "optimized"
            recording = common.read_data(arguments, uneven, may_be_local=not is_global)
        names = [Path(path).name for path in arguments.data]
        title = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        about = recording.about({name: getattr(arguments, name) for name in common.READING})
        about["options"]["runs"] = recording.batched or arguments.runs
        if arguments.inputs is not None and Path(arguments.inputs).is_file():
            table = common.read_inputs(arguments, arguments.inputs)
            recording = with_inputs(recording, table, Path(arguments.inputs).name)
            about["input_count"] = table.shape[1]
        elif recording.input_names:
            about["input_names"] = recording.input_names
        elif arguments.inputs is not None:
            about["inputs"] = find_columns(recording.layout, arguments.inputs)
            recording = split_inputs(recording, about["inputs"])
        if arguments.vtk:
            vtk_writer.geometry(recording.layout)  # before the long work
        steps = arguments.steps or arguments.horizon
        if arguments.learn:
            kind = learning.Learner if recording.surroundings is None else LawLearner
            learner = kind.of(arguments, configured, recording, about)
            recording, arguments.holdout = learner.recording, learner.holdout
            analysis = Analysis(lambda: learner, launch, steps, learner)
        else:
            recording.notes.extend(balance(arguments, recording))
            if arguments.delays == "auto":
                arguments = delays.resolved(arguments, recording)
                recording.notes.append(f"--delays auto chose {delays.spelled(arguments)}.")
            second = partial(delays.second_fit, arguments) if launch.alone else None
            build = partial(build_model, arguments, recording.dt, recording.filling)
            analysis = Analysis(build, launch, steps, second_fit=second)
        analysis.run(title, recording, arguments.holdout, arguments.out, about, arguments.vtk)


class Analysis:
    """Fits in every process, and reports in the first.

    With a `learner`, the model that was scored is fitted again: a new one would take too long.
    """

    def __init__(
        self,
        build: Callable[[], Any],
        launch: Launch,
        steps: int | None = None,
        learner: learning.Learner | None = None,
        second_fit: Callable[[Recording, Assessment], delays.SecondFit | None] | None = None,
    ) -> None:
        self.second_fit = second_fit
        self.build = build
        self.launch = launch
        self.steps = steps
        self.learner = learner

    def run(
        self,
        title: str,
        recording: Recording,
        holdout: float,
        out: Path,
        about: dict[str, Any],
        vtk: bool = False,
    ) -> Assessment | None:
        if not self.launch.leading:
            return self._run(title, recording, holdout, out, about)
        with Outputs(out, results.NAMES).replacing() as folder:
            assessment = self._run(title, recording, holdout, folder, about)
            if vtk and assessment is not None:
                results.write_modes(assessment, recording.layout, folder / "modes.vtu")
            if self.learner is not None:
                self.learner.add_events_to(folder)
        if self.learner is not None:
            self.learner.remove_checkpoints()
        say(f"Wrote report.html, model.pt, summary.json, pictures and TensorBoard events to {out}")
        return assessment

    def _run(
        self, title: str, recording: Recording, holdout: float, out: Path, about: dict[str, Any]
    ) -> Assessment | None:
        facts, leading = common.describe(recording), self.launch.leading
        before = (blank := self.build()).context
        trajectories = [rows for rows in with_their_holes(recording) if len(rows) > before]
        runs = zip(recording.trajectories, recording.stamps, strict=True)
        stamps = [each for rows, each in runs if len(rows) > before]
        if not trajectories:
            longest = max(map(len, recording.trajectories))
            raise ValueError(
                f"expected more snapshots in a row than --delays {before}, got {longest}"
            )
        if short := len(recording.trajectories) - len(trajectories):
            facts.append(f"{short} run(s) are too short for {before} delays, and were left out.")
        head, tail = splits.split_tail(trajectories, holdout, before)
        if recording.times is not None:
            facts.append("The stamps are uneven, so one-step errors are only a rough guide.")
        few = sum(len(rows) - before for rows in head) < _FEWEST_PAIRS
        if tail and (few or max(map(len, head)) < fewest_snapshots(blank)):
            facts.append("There are too few snapshots to hold any out.")
            tail = []
        if leading:
            say("\n".join([f"Read {title}", *(f"  {fact}" for fact in facts)]))
        held_out: HeldOut | None = None
        model = blank
        if tail:
            model = self._fit(self.build(), head, recording.times)
            with self.launch.together():
                held_out = hold_out(model, head, trajectories, self.steps) if leading else None
            model = self.build() if self.learner is None else model
        model = self._fit(model, trajectories, recording.times)
        model.labels = recording.labels
        saved = model if self.learner is None else self.learner.to_save(model)
        with self.launch.together():
            if leading:
                model_file.write(saved, out / "model.pt", about)
                unit = None if self.learner is None else self.learner.unit
                assessment = assess(model, trajectories, held_out, recording.times, unit)
                if assessment.spectrum.confirmed is not None:  # The file is to hold that verdict.
                    model_file.write(saved, out / "model.pt", about)
                second = None if self.second_fit is None else self.second_fit(recording, assessment)
                shown = replace(recording, stamps=stamps)
                results.report(title, facts, shown, model, assessment, out, second)
        return assessment if leading else None

    def _fit(self, model: Any, trajectories: list[Any], times: list[np.ndarray] | None) -> Any:
        if not self.launch.alone:
            return self.launch.fit(model, trajectories, lambda rows, ours: part(rows, columns=ours))
        if times is not None:
            times = [stamps[: len(rows)] for stamps, rows in zip(times, trajectories, strict=False)]
            return model.fit(trajectories, times=times, device=self.launch.device)
        states, inputs = undriven(trajectories)
        if isinstance(model, Calibrated) and self.learner is not None:
            return self.learner.refitted(model, states, inputs)
        return model.fit(states, inputs=inputs, device=self.launch.device)
