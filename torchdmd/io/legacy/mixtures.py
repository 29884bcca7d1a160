"""State dicts of formats 2 to 4, of what is now one mixture: blends, members and averages.

The mixture may be from the same file, or from the same call of `learn` today. So it takes the
parts that the state dict has.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdmd.io.legacy.keys import Keys


def upgrade(mixture: Any, keys: Keys) -> None:
    spread, quantiles = keys["spread"], keys["quantiles"]
    nothing = spread.new_empty(0)
    mixture.calendar = None  # A model that was learned again may have one.
    own = {"misses.spread": spread, "misses.quantiles": quantiles}
    own |= dict.fromkeys(("misses.edges", "misses.ratios", "bounds", "alone"), nothing)
    own |= {f"constraints.{name}": nothing for name in mixture.constraints.state_dict()}
    if "learned.known" in keys:
        own |= _of_a_blend(mixture, keys)
    elif "known" in keys:
        own |= _of_members(mixture, keys)
    elif mixture.lead is not None:
        own |= _of_a_closed_form(mixture, keys)
    elif mixture.names:
        own |= _of_an_average(mixture, keys)
    else:
        own |= _of_a_chain(keys)
    keys.pop("spread")
    keys.pop("quantiles")
    keys.put("", own)


def _settings(
    weights: Tensor, shown: int, like: Tensor, trimmed: bool = False
) -> dict[str, Tensor]:
    return {
        "weights": weights,
        "shown": torch.tensor(float(shown)),
        "trimmed": torch.tensor(trimmed),
        "_like": like.new_empty(0),
    }


def _activity(keys: Keys) -> dict[str, Tensor]:
    """A local model held the intervals, also for its blend."""
    if "by_activity.edges" not in keys:
        return {}
    return {
        "misses.edges": keys["by_activity.edges"],
        "misses.ratios": keys["by_activity.quantiles"],
    }


def _of_an_average(mixture: Any, keys: Keys) -> dict[str, Tensor]:
    count = len(mixture.names)
    keys.move("members.", "parts.")
    keys.move("analysis.", f"parts.{count}.")
    return _settings(pad(keys["weights"], (0, 0, 0, 1)), count, keys["_like"])


def _of_a_chain(keys: Keys) -> dict[str, Tensor]:
    settings = _settings(keys["spread"].new_ones(1, 1, dtype=torch.float64), 0, keys["_like"])
    keys.pop("spread")
    keys.pop("quantiles")
    keys.put("parts.0.", keys.take(""))
    return settings


def _of_members(mixture: Any, keys: Keys) -> dict[str, Tensor]:
    """Further members had only their own networks, and what was fitted to those."""
    activity, others = _activity(keys), keys.take("others.")
    count = 1 + len({name.partition(".")[0] for name in others})
    first = keys.take("")
    lead = mixture.lead
    while hasattr(lead, "trimmed"):
        lead = lead.parts[0]
    mixture.parts = nn.ModuleList([lead, *(copy.deepcopy(lead) for _ in range(count - 1))])
    last_stage = max(name.split(".")[1] for name in first if name.startswith("stages."))
    own_parts = ("operator.", f"stages.{last_stage}.")
    shared = {name: value for name, value in first.items() if not name.startswith(own_parts)}
    keys.put("parts.0.", first)
    for number in range(1, count):
        mixture.parts[number].leads = False
        member, saved = keys.under(f"parts.{number}."), Keys(others, f"{number - 1}.")
        member.put("", shared)
        member.put("operator.", saved.take("operator."))
        member.put(f"stages.{last_stage}.", saved.take("autoencoder."))
    weights = first["known"].new_full((count, 1), 1 / count, dtype=torch.float64)
    return activity | _settings(weights, 0, first["_like"], trimmed=count > 1)


def _of_a_blend(mixture: Any, keys: Keys) -> dict[str, Tensor]:
    learned, weight = keys.under("learned."), float(keys.pop("weight"))
    shown = int(not keys.pop("shows_learned", True))
    weights = learned["known"].new_tensor([[weight], [1 - weight]], dtype=torch.float64)
    own = _settings(weights, shown, learned["_like"]) | (_activity(learned) if weight else {})
    own |= _handovers(keys, learned)
    lead = mixture.lead
    if "others.0.operator.R" in learned:
        lead = type(mixture)([lead], shape=mixture.shape)
    closed_form = _closed_form_for(mixture, keys.under("closed_form."))
    mixture.parts = nn.ModuleList([lead, closed_form])
    keys.move("learned.", "parts.0.")
    keys.move("closed_form.", "parts.1.")
    return own


def _handovers(keys: Keys, learned: Keys) -> dict[str, Tensor]:
    """Beyond one amplitude the closed form went on alone, and beyond another the networks did."""
    by_part = {1: float(keys.pop("handover", math.inf)), 0: float(keys.pop("limit"))}
    mean, unit = learned["stages.0.mean"], learned["stages.0.unit"]
    bounds = {
        part: torch.stack([mean - amplitude * unit, mean + amplitude * unit])
        for part, amplitude in by_part.items()
        if math.isfinite(amplitude)
    }
    if not bounds:
        return {}
    alone = mean.new_tensor(list(bounds), dtype=torch.float64)
    return {"bounds": torch.stack(list(bounds.values())), "alone": alone}


def _of_a_closed_form(mixture: Any, keys: Keys) -> dict[str, Tensor]:
    """In format 3, `learn` gave such a model alone where it was the better one."""
    lead, like = mixture.lead, keys["_like"]
    mixture.parts = nn.ModuleList([lead, _closed_form_for(mixture, keys)])
    keys.put("parts.1.", keys.take(""))
    keys.put("parts.0.", lead.state_dict())
    return _settings(mixture.weights.new_tensor([[0], [1]]), 1, like)


def _closed_form_for(mixture: Any, keys: Keys) -> nn.Module:
    """`select`'s average comes before any polynomial. A chain had its own intervals."""
    is_of_select = "weights" in keys or "operator.weights" in keys
    part = mixture.parts[min(1, len(mixture.parts) - 1) if is_of_select else -1]
    return part if hasattr(part, "misses") else type(mixture)([part], shape=mixture.shape)
