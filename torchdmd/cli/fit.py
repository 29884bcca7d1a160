"""`torchdmd fit`: score a held-out tail, fit all of the data, and report."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.atomic import write_bytes, write_text
from torchdmd.cli import common
from torchdmd.cli.console import say
from torchdmd.cli.models import build_model, fewest_snapshots, unshardable
from torchdmd.distributed.launch import Launch, launched
from torchdmd.evaluation import scores
from torchdmd.evaluation.assessment import Assessment, HeldOut, assess, hold_out
from torchdmd.io import model_file
from torchdmd.io.inputs import find_columns, split_inputs, undriven
from torchdmd.io.on_disk import part
from torchdmd.io.recording import Recording
from torchdmd.report import page, tables, tensorboard

_PRINTED_MODES = 20
_FEWEST_PAIRS = 2


def run(arguments: Namespace) -> None:
    common.check(arguments)
    build_model(arguments, 1.0)  # Wrong flags should not wait for a large file.
    with launched(arguments.device) as launch:
        if not launch.alone and (flag := unshardable(arguments)):
            raise ValueError(f"--{flag} runs in one process: start it without torchrun")
        with launch.together():
            plain = arguments.delays is None and launch.alone
            recording = common.read_data(arguments, plain and arguments.method == "optimized")
        names = [Path(path).name for path in arguments.data]
        title = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        about = recording.about({name: getattr(arguments, name) for name in common.READING})
        if arguments.inputs is not None:
            about["inputs"] = find_columns(recording.layout, arguments.inputs)
            recording = split_inputs(recording, about["inputs"])
        if arguments.scale is None and arguments.auto:
            arguments.scale = "none" if recording.is_field else "std"
        steps = arguments.steps or arguments.horizon
        analysis = Analysis(lambda: build_model(arguments, recording.dt), launch, steps)
        analysis.run(title, recording, arguments.holdout, arguments.out, about)


class Analysis:
    """Fits in every process, and reports in the first."""

    def __init__(self, build: Callable[[], Any], launch: Launch, steps: int | None = None) -> None:
        self.build, self.launch, self.steps = build, launch, steps

    def run(
        self, title: str, recording: Recording, holdout: float, out: Path, about: dict[str, Any]
    ) -> Assessment | None:
        facts, leading = common.describe(recording), self.launch.leading
        before = (blank := self.build()).context
        trajectories = [rows for rows in recording.trajectories if len(rows) > before]
        if not trajectories:
            longest = max(map(len, recording.trajectories))
            raise ValueError(
                f"expected more snapshots in a row than --delays {before}, got {longest}"
            )
        if short := len(recording.trajectories) - len(trajectories):
            facts.append(f"{short} run(s) are too short for {before} delays, and were left out.")
        head, tail = scores.split_tail(trajectories, holdout, before)
        if recording.times is not None:
            facts.append("The stamps are uneven, so one-step errors are only a rough guide.")
        few = sum(len(rows) - before for rows in head) < _FEWEST_PAIRS
        if tail and (few or max(map(len, head)) < fewest_snapshots(blank)):
            facts.append("There are too few snapshots to hold any out.")
            tail = []
        if leading:
            say("\n".join([f"Read {title}", *(f"  {fact}" for fact in facts)]))
        held_out: HeldOut | None = None
        if tail:
            model = self._fit(head, recording.times)
            with self.launch.together():
                held_out = hold_out(model, head, trajectories, self.steps) if leading else None
            del model
        model = self._fit(trajectories, recording.times)
        with self.launch.together():
            if leading:
                model_file.write(model, out / "model.pt", about)
                assessment = assess(model, trajectories, held_out)
                _report(title, facts, recording, model, assessment, out)
        return assessment if leading else None

    def _fit(self, trajectories: list[Any], times: list[np.ndarray] | None) -> Any:
        model = self.build()
        if not self.launch.alone:
            return self.launch.fit(model, trajectories, lambda rows, ours: part(rows, columns=ours))
        if times is not None:
            times = [stamps[: len(rows)] for stamps, rows in zip(times, trajectories, strict=False)]
            return model.fit(trajectories, times=times, device=self.launch.device)
        states, inputs = undriven(trajectories)
        return model.fit(states, inputs=inputs, device=self.launch.device)


def _report(
    title: str, facts: list[str], recording: Recording, model: Any, result: Assessment, out: Path
) -> None:
    from torch.utils.tensorboard import SummaryWriter

    spectrum, held_out = result.spectrum, result.held_out
    made = model.describe()
    fitted = "{model}, method {method}, rank {rank}, ridge {ridge:.3g}".format(**made)
    fitted += ", centred." if made["center"] else "."
    if "members" in made:
        fitted = f"by backtest. {model.summary()}"
    say(f"\nFitted {fitted}\n\n{tables.mode_table(result.modes[:_PRINTED_MODES], recording.unit)}")
    if len(result.modes) > _PRINTED_MODES:
        say(f"... and {len(result.modes) - _PRINTED_MODES} weaker modes, in the report")
    say(f"\n{tables.error_table(result)}\n")
    for warning in result.warnings:
        say(f"Warning: {warning}")
    common.write_json(
        out / "summary.json",
        {
            "snapshots": sum(map(len, recording.trajectories)),
            "features": recording.trajectories[0].shape[1],
            "trajectories": len(recording.trajectories),
            "names": recording.layout.feature_names,
            **made,
            "dt": recording.dt,
            "time_unit": recording.unit,
            "eigenvalues": [(value.real, value.imag) for value in spectrum.eigenvalues.tolist()],
            "frequency": spectrum.frequency.tolist(),
            "growth_rate": spectrum.growth_rate.tolist(),
            "residual": result.residuals,
            "train_error": result.train.model,
            "holdout_error": held_out and held_out.one_step.model,
            "persistence_train_error": result.train.persistence,
            "persistence_holdout_error": held_out and held_out.one_step.persistence,
            "notes": facts,
            "warnings": result.warnings,
        },
    )
    pictures = page.draw(result, recording.layout)
    (out / "forecast.png").unlink(missing_ok=True)  # An earlier fit's would be misleading.
    for name, picture in pictures.items():
        write_bytes(out / f"{name}.png", picture)
    html = page.render(title, [*facts, fitted], result, recording.unit, pictures)
    write_text(out / "report.html", html)
    with SummaryWriter(str(out / "tensorboard")) as writer:
        tensorboard.write(writer, spectrum, pictures, 0, "spectrum")
    say(f"Wrote report.html, model.pt, summary.json, pictures and TensorBoard events to {out}")
