"""What a fit found, in two or three plain sentences."""

import math

from torchdmd.evaluation.assessment import Assessment, HeldOut
from torchdmd.evaluation.baselines import find_season
from torchdmd.evaluation.modes import Mode
from torchdmd.io.time.units import SECONDS, name_of

_CYCLES = {"a yearly": SECONDS["year"], "a half-yearly": SECONDS["year"] / 2}
_CYCLES |= {
    "a weekly": SECONDS["week"],
    "a daily": SECONDS["day"],
    "a half-daily": SECONDS["day"] / 2,
}
_LEAST_SHARE, _MOST_NAMED = 0.01, 3


def duration(value: float, unit: str | None, dt: float) -> str:
    """As in "12.1 months"."""
    number = f"{value:.3g}" if value < 999.5 else f"{value:,.0f}"
    word = name_of(unit) or unit or ("step" if dt == 1 else "time unit")
    plural = number != "1" and (name_of(unit) or not unit or unit.endswith(" day"))
    return f"{number} {word}{'s' if plural else ''}"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _period(period: float, unit: str | None, dt: float) -> str:
    name = name_of(unit)
    text, seconds = duration(period, unit, dt), period * SECONDS.get(name or "", 0)
    known = next((k for k, length in _CYCLES.items() if abs(seconds / length - 1) < 0.06), None)
    return f"{text} ({known} cycle)" if known else text


def _fate(mode: Mode, unit: str | None, dt: float, length: float) -> str:
    time = math.log(2) / abs(mode.growth_rate) if mode.growth_rate else math.inf
    if time > 2 * length:
        return "is steady"
    return f"{'doubles' if mode.growth_rate > 0 else 'halves'} in {duration(time, unit, dt)}"


def _share(modes: list[Mode]) -> str:
    return f"{min(sum(mode.share for mode in modes), 1):.0%} of the variance"


def _is_cycle(mode: Mode, length: float) -> bool:
    """It outlasts half of its period, and the data holds most of one, unless it is very clean."""
    turns = 0.1 if mode.residual is not None and mode.residual < 0.01 else 0.75
    return abs(mode.frequency) > max(turns / length, -mode.growth_rate / math.log(4))


def _dynamics(result: Assessment, unit: str | None, dt: float) -> list[str]:
    length = result.snapshots * dt
    main = [mode for mode in result.modes if not mode.spurious and mode.share >= _LEAST_SHARE]
    cycles = [mode for mode in main if _is_cycle(mode, length)][:_MOST_NAMED]
    if not main:
        return ["No mode both holds on held-out data and explains much of the variance."]
    if not cycles or main[0].share > 2 * sum(mode.share for mode in cycles):
        # A fit with a short memory takes a long cycle for a slow decay, but its course tells.
        course = max(result.courses, key=len)[:, main[0].position, None].real
        if (season := find_season(course)) > 1:
            fate = f"recurs about every {_period(season * dt, unit, dt)}"
        else:
            fate = f"shows no full cycle, and {_fate(main[0], unit, dt, length)}"
        lesser = _joined([_period(1 / abs(mode.frequency), unit, dt) for mode in cycles] or [""])
        weaker = f"Cycles of {lesser} explain {_share(cycles)}."
        return [
            f"The main pattern explains {_share(main[:1])}; it {fate}.",
            *[weaker] * bool(cycles),
        ]
    periods = _joined([_period(1 / abs(mode.frequency), unit, dt) for mode in cycles])
    fates = [_fate(mode, unit, dt, length) for mode in cycles]
    if len(cycles) == 1:
        return [
            f"The main cycle has a period of {periods}.",
            f"It explains {_share(cycles)}, and {fates[0]}.",
        ]
    each = [
        f"the {place} {fate}"
        for place, fate in zip(("first", "second", "third"), fates, strict=False)
    ]
    ending = f"each {fates[0]}" if len(set(fates)) == 1 else _joined(each)
    return [
        f"The main cycles have periods of {periods}.",
        f"They explain {_share(cycles)}; {ending}.",
    ]


def _skill(held_out: HeldOut | None, unit: str | None, dt: float) -> str:
    if held_out is None:
        return "No data was held out, so neither the modes nor the forecast are tested."
    if not held_out.by_horizon:
        return "On held-out data the forecast overflows."
    ours, *others = (curve.tolist() for curve in held_out.by_horizon.values())
    names = list(held_out.by_horizon)[1:]
    exact = 1e-6 * max(map(max, others))
    wins = [error < max(min(rivals), exact) for error, *rivals in zip(ours, *others, strict=True)]
    if not any(wins):
        best = min(zip(map(sum, others), names, strict=True))[1]
        return f"On held-out data the forecast never beats the best baseline, the {best}."
    first = wins.index(True)
    last = [*wins, False].index(False, first)
    extent = (
        f"from {(first + 1) * dt:.3g} to"
        if first and last > first + 1
        else "at"
        if first
        else "up to"
    )
    extent += f" {duration(last * dt, unit, dt)} ahead" + ", as far as was tested" * (
        last == len(wins)
    )
    return f"On held-out data the forecast beats the baselines ({', '.join(names)}) {extent}."


def finding(result: Assessment, unit: str | None, dt: float) -> str:
    return " ".join([*_dynamics(result, unit, dt), _skill(result.held_out, unit, dt)])
