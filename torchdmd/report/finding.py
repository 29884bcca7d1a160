"""What a fit found, in a few plain sentences."""

from torchdmd._support.time_units import SECONDS, name_of
from torchdmd.evaluation.assessment import Assessment, HeldOut
from torchdmd.evaluation.cycles.content import HIDING, Cycle
from torchdmd.spectrum import standing

_CYCLES = {"a yearly": SECONDS["year"], "a half-yearly": SECONDS["year"] / 2}
_CYCLES |= {
    "a weekly": SECONDS["week"],
    "a daily": SECONDS["day"],
    "a half-daily": SECONDS["day"] / 2,
}
_TIE = 0.02
_PLACES = ("first", "second", "third")
_MOST_NAMED, _NOTABLE_TREND = len(_PLACES), 0.2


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


def _fate(cycle: Cycle) -> str | None:
    """Only a change that an irregular cycle would not show by chance is named."""
    clear = 2 if cycle.regular else 5
    if cycle.change < 1 / clear or cycle.change > clear:
        return "fades" if cycle.change < 1 else "grows"
    return "is steady" if 0.75 < cycle.change < 1.33 and cycle.regular else None


def _percent(share: float) -> str:
    if share < 0.0095:
        return f"{100 * share:.1g}%" if share >= 1e-4 else "under 0.01%"
    return "over 99%" if 0.995 <= share < 0.99995 else f"{share:.0%}"


def _dynamics(result: Assessment, unit: str | None, dt: float, another_matches: bool) -> list[str]:
    """Every claim is measured on the data. The model only says whether it has those cycles."""
    cycles, trend = result.content.cycles[:_MOST_NAMED], result.content.trend
    drift = []
    if trend > _NOTABLE_TREND:
        drift.append(f"A straight-line trend explains {_percent(trend)} of the variance.")
    if cycles and result.content.left < HIDING:
        share = min(sum(cycle.share for cycle in cycles) / result.content.left, 1)
        which = "cycle holds" if len(cycles) == 1 else "cycles hold"
        drift.append(f"The {which} {_percent(share)} of what a smooth trend leaves.")
    if not cycles and result.is_from_learn:
        return drift
    if not cycles:
        weak = "" if result.scaled else ", and --scale std one in a weak feature"
        remedy = f"A longer record may show a slow one{weak}."
        return ["No cycle stands out in the data's own spectrum.", *drift, remedy]
    periods = _joined(
        [("" if c.regular else "about ") + _period(dt / c.frequency, unit, dt) for c in cycles]
    )
    shares, fates = _joined([_percent(c.share) for c in cycles]), [*map(_fate, cycles)]
    if len(cycles) == 1:
        ending = f", and {fates[0]}" if fates[0] else ""
        said = [f"The main cycle has a period of {periods}."]
        said.append(f"It explains {shares} of the variance{ending}.")
    else:
        each = [f"the {a} {b}" for a, b in zip(_PLACES, fates, strict=False) if b]
        ending = ""
        if each:
            ending = f"; each {fates[0]}" if len(set(fates)) == 1 else f"; {_joined(each)}"
        said = [f"The main cycles have periods of {periods}."]
        said.append(f"They explain {shares} of the variance{ending}.")
    if result.lacks_the_main_cycle:
        which = "it" if len(cycles) == 1 else "the first"
        if another_matches:
            said.append(f"A fit with --delays auto has a mode for {which}, and is shown too.")
        else:
            chosen = result.made["method"] in ("select", "learned")
            remedy = ": --delays auto, or --auto --steps H, may help"
            said.append(f"No mode of this fit matches {which}{remedy * (not chosen)}.")
    return [*said, *drift]


def _skill(held_out: HeldOut | None, unit: str | None, dt: float, is_judged: bool) -> str:
    if held_out is None:
        untested = "the forecast is not" if is_judged else "neither the modes nor the forecast are"
        return f"No data was held out, so {untested} tested."
    if not held_out.by_horizon:
        return "On held-out data the forecast overflows."
    names = list(held_out.by_horizon)[1:]
    gains, wins = held_out.gains()
    if not any(wins):
        curves = held_out.by_horizon
        tie = next((step for step, gain in enumerate(gains) if gain > -_TIE), None)
        if tie is not None:
            best = min(names, key=lambda name: float(curves[name][tie]))
            return f"On held-out data the forecast is no better than the {best}, beyond chance."
        best = min(names, key=lambda name: float(curves[name].sum()))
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
    extent += f" {duration(last * dt, unit, dt)} ahead"
    if last == len(wins):
        extent += ", as far as was tested"
    gain = _percent(sum(gains[first:last]) / (last - first))
    return (
        f"On held-out data the forecast beats the baselines ({', '.join(names)}) {extent}. "
        f"Its error there is {gain} below the best of theirs."
    )


def _accuracy(held_out: HeldOut | None) -> list[str]:
    if held_out is None or not held_out.by_horizon:
        return []
    ours, mean = (float(held_out.by_horizon[name].norm()) for name in ("this model", "mean"))
    steps = len(held_out.by_horizon["mean"])
    if not mean:
        return []
    percent = float(f"{100 * ours / mean:.2g}")
    ahead = "1 step" if steps == 1 else f"{steps:,} steps"
    return [f"Over {ahead}, it misses by {percent:g}% of the data's spread."]


def finding(result: Assessment, unit: str | None, dt: float, another_matches: bool = False) -> str:
    """If `another_matches`, the report shows a second fit that has the main cycle.

    A learned model is made for forecasts, so those come first.
    """
    said = _dynamics(result, unit, dt, another_matches)
    is_judged = result.spectrum.confirmed is not None
    if is_judged:
        said.append(standing(result.spectrum))
    skill = _skill(result.held_out, unit, dt, is_judged)
    if "curve" in result.made:
        return " ".join([skill, *_accuracy(result.held_out), *said])
    return " ".join([*said, skill])
