"""How formats 1 and 2 described a model's parts."""

from typing import Any

_OF_A_HORIZON = ("delays", "horizon", "shared", "center", "rank", "ridge", "dt", "scale")


def upgraded(description: Any, outermost: bool = True) -> Any:
    """They named classes, some of them private."""
    if isinstance(description, list):
        return [upgraded(item, False) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    arguments = {key: upgraded(value, False) for key, value in description["arguments"].items()}
    if name == "DelayDMD":  # It fitted one step, whatever its attributes were later set to.
        arguments |= {"horizon": 1, "shared": False}
    elif name == "HorizonDMD":
        one_step = arguments["horizon"] == 1 and isinstance(arguments["center"], bool)
        if outermost and (arguments["shared"] or not one_step):
            name = "DelayDMD"
        else:
            name, arguments = "HorizonFit", {key: arguments[key] for key in _OF_A_HORIZON}
    return {"class": {"Relifted": "KernelMedian"}.get(name, name), "arguments": arguments}
