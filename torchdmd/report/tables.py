"""The tables of a fit, as text cells for the terminal and for the page."""

import math
from typing import NamedTuple

from torchdmd.evaluation.assessment import Assessment
from torchdmd.evaluation.modes import Mode

_STANDING = {True: "confirmed", False: "unconfirmed", None: ""}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.rjust(width) if place else cell.ljust(width)
                for place, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def _eigenvalue(mode: Mode) -> str:
    value = mode.eigenvalue
    sign = "+-" if mode.paired else "-" if value.imag < 0 else "+"
    return f"{value.real:.5f}" + (f" {sign} {abs(value.imag):.5f}i" if value.imag else "")


def mode_table(modes: list[Mode], unit: str | None) -> Table:
    period = f"period ({unit})" if unit else "period"
    return Table(
        [
            "mode",
            "eigenvalue",
            "frequency",
            period,
            "growth rate",
            "amplitude",
            "variance",
            "residual",
            "",
        ],
        [
            [
                str(place),
                _eigenvalue(mode),
                number(mode.frequency, 5),
                number(1 / abs(mode.frequency) if mode.frequency else None, 4),
                number(mode.growth_rate),
                number(mode.amplitude),
                f"{mode.share:.1%}",
                number(mode.residual, 2),
                _STANDING[mode.confirmed],
            ]
            for place, mode in enumerate(modes, 1)
        ],
    )


def error_table(assessment: Assessment) -> Table:
    scores, held = {"training, 1 step": assessment.train}, assessment.held_out
    if held is not None:
        scores["held-out, 1 step"] = held.one_step
        if held.steps > 1:
            scores[f"held-out, {held.steps} steps"] = held.several_steps
    rows = [[label, *(f"{value:.3g}" for value in score)] for label, score in scores.items()]
    return Table(["relative error", "this model", "repeating the last state"], rows)
