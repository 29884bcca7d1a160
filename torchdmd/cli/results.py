"""Print and write what `fit` found."""

from pathlib import Path
from typing import Any

import numpy as np

from torchdmd._support.atomic import require_space, write_bytes, write_text
from torchdmd.cli import common
from torchdmd.cli.console import say
from torchdmd.cli.delays import SecondFit
from torchdmd.evaluation.assessment import Assessment
from torchdmd.evaluation.modes import Mode
from torchdmd.io import vtk_writer
from torchdmd.io.layout import Layout
from torchdmd.io.recording import Recording
from torchdmd.report import page, tables, tensorboard
from torchdmd.report.canvas import png
from torchdmd.report.finding import finding
from torchdmd.report.modes import turned
from torchdmd.report.static import static_figure
from torchdmd.report.timeline import Timeline

_PRINTED_MODES = 20
_PRINTED_UNCONFIRMED = 3
_SETTINGS = ("model", "method", "rank", "ridge", "center", "delays", "horizon")
_EVENTS = f"tensorboard/**/*{tensorboard.SUFFIX}"
NAMES = (
    *("summary.json", "report.html", "model.pt", "modes.vtu", _EVENTS, "mode.gif", "forecast.gif"),
    *(f"{name}.png" for name in page.PICTURES),
)


def report(
    title: str,
    facts: list[str],
    recording: Recording,
    model: Any,
    result: Assessment,
    out: Path,
    second: SecondFit | None,
) -> None:
    from torch.utils.tensorboard import SummaryWriter

    spectrum, held_out = result.spectrum, result.held_out
    made = model.describe()
    fitted = "{model}, method {method}, rank {rank}, ridge {ridge:.3g}".format(**made)
    fitted += ", centred." if made["center"] else "."
    if "scores" in made:
        fitted = f"by backtest. {model.summary()}"
    found = finding(result, recording.unit, recording.dt, another_matches=second is not None)
    say(f"\n{found}")
    printed = _leading(result.modes)
    say(f"\nFitted {fitted}\n\n{tables.mode_table(printed, recording.unit)}")
    if len(result.modes) > len(printed):
        say(f"... and {len(result.modes) - len(printed)} more modes, in the report")
    aside = None
    if second is not None:
        caption = (
            f"The same command with --delays auto gives this fit, as {second.flags}. "
            "It is not the model in model.pt, and the errors below are not its own."
        )
        aside = page.Aside(
            caption, tables.mode_table(_leading(second.assessment.modes), recording.unit)
        )
        say(f"\n{aside.caption}\n\n{aside.modes}")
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
            "confirmed": None if spectrum.confirmed is None else spectrum.confirmed.tolist(),
            "residual": result.residuals,
            "train_error": result.train.model,
            "holdout_error": held_out and held_out.one_step.model,
            "persistence_train_error": result.train.persistence,
            "persistence_holdout_error": held_out and held_out.one_step.persistence,
            "finding": found,
            "modes": [
                {
                    "index": mode.position,
                    "variance": mode.share,
                    "spurious": mode.confirmed is False,
                }
                for mode in result.modes
            ],
            "delays_auto": second
            and {"flags": second.flags, "frequency": second.assessment.spectrum.frequency.tolist()},
            "notes": facts,
            "warnings": result.warnings,
        },
    )
    timeline = Timeline(recording.dt, recording.unit, recording.stamps)
    pictures = page.draw(result, recording.layout, timeline, len(model.fitted_scale) > 0)
    around = recording.surroundings
    if around is not None and len(around.static):
        figure = static_figure(around.static, around.static_names, recording.layout)
        pictures["static"] = png(figure)
    if second is not None:
        times = Timeline(recording.dt, recording.unit, second.stamps)
        figure = page.modes_figure(second.assessment, recording.layout, times)
        pictures["modes_with_delays"] = png(figure)
    animations = page.animate(result, recording.layout, timeline)
    files = {f"{name}.png": content for name, content in pictures.items()}
    files |= {f"{name}.gif": content for name, content in animations.items()}
    for name, content in files.items():
        write_bytes(out / name, content)
    html = page.render(
        title, found, [*facts, fitted], result, recording.unit, pictures, animations, aside
    )
    write_text(out / "report.html", html)
    require_space(out, 2 * sum(map(len, pictures.values())))  # Its thread could report no failure.
    with SummaryWriter(str(out / "tensorboard"), filename_suffix=tensorboard.SUFFIX) as writer:
        tensorboard.write(writer, spectrum, pictures, tensorboard.last_step(made), "spectrum")
        if not made["learned"]:  # A training has logged its own.
            tensorboard.write_settings(writer, {name: made[name] for name in _SETTINGS})
        if held_out is not None:
            writer.add_scalar("holdout_error", held_out.one_step.model, tensorboard.last_step(made))


def _leading(modes: list[Mode]) -> list[Mode]:
    """The confirmed ones come first, and only a few of the others follow."""
    believable = sum(mode.confirmed is not False for mode in modes)
    return modes[: min(believable + _PRINTED_UNCONFIRMED, _PRINTED_MODES)]


def write_modes(result: Assessment, layout: Layout, path: Path) -> None:
    """For ParaView, numbered as in the report."""
    modes = turned(result.spectrum, [mode.position for mode in result.modes[:_PRINTED_MODES]])[0]
    parts = {"real": np.real, "imaginary": np.imag}
    fields = {
        f"mode {place} {name}": layout.restore(part(mode))
        for place, mode in enumerate(modes, 1)
        for name, part in parts.items()
    }
    vtk_writer.write_fields(fields, layout, path)
    say(f"Wrote {len(modes)} mode(s) for ParaView, as {path.name}")
