"""How earlier formats described a model's parts."""

import json
import math
from typing import Any

_MAPPINGS = ("scores", "recipe", "weights")  # These findings were lists of pairs.
_OF_A_HORIZON = ("delays", "horizon", "shared", "center", "rank", "ridge", "dt", "scale")


def upgraded(description: Any, version: int) -> Any:
    """From that of a file of this format."""
    if version <= 2:
        description = _with_registered_names(description)
    return _with_parts(description) if version <= 4 else description


def _with_registered_names(description: Any, outermost: bool = True) -> Any:
    """Formats 1 and 2 named classes, some of them private."""
    if isinstance(description, list):
        return [_with_registered_names(item, False) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    arguments = {
        key: _with_registered_names(value, False) for key, value in description["arguments"].items()
    }
    if name == "DelayDMD":  # It fitted one step, whatever its attributes were later set to.
        arguments |= {"horizon": 1, "shared": False}
    elif name == "HorizonDMD":
        one_step = arguments["horizon"] == 1 and isinstance(arguments["center"], bool)
        if outermost and (arguments["shared"] or not one_step):
            name = "DelayDMD"
        else:
            name, arguments = "HorizonFit", {key: arguments[key] for key in _OF_A_HORIZON}
    return {"class": {"Relifted": "KernelMedian"}.get(name, name), "arguments": arguments}


def _with_parts(description: Any) -> Any:
    """Up to format 4, a learned model was a chain, and there were three kinds of mixture."""
    if isinstance(description, list):
        return [_with_parts(item) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    arguments = {key: _with_parts(value) for key, value in description["arguments"].items()}
    if name in _REBUILT:
        return _REBUILT[name](arguments)
    return _part(name, **arguments)


def _part(name: str, /, **arguments: Any) -> dict[str, Any]:
    return {"class": name, "arguments": arguments}


def _findings(old: dict[str, Any]) -> str:
    pairs = old.get("findings") or []
    return json.dumps({name: dict(value) if name in _MAPPINGS else value for name, value in pairs})


def _point_dynamics(old: dict[str, Any]) -> dict[str, Any]:
    sizes = {"inputs": old["features"] + old["controls"], "outputs": old["width"]}
    network = _part("TwoLayers", **sizes)
    if old.get("dictionary") is not None:
        network = _part("UsersDictionary", dictionary=old["dictionary"], **sizes)
    kept = _only(old, "controls", "ridge", "dt", "relift", "rank", "additive_controls")
    place = _part("Point", channels=old["features"])
    return _part("Dynamics", place=place, network=network, delays=1, **kept)


def _grid_dynamics(old: dict[str, Any]) -> dict[str, Any]:
    place = _part("Grid", sites=old["grid"], **_only(old, "wraps", "patch", "variables"))
    channels = old["variables"] * math.prod(old["patch"])
    inputs = old["delays"] * (channels + old["controls"]) + old["place_channels"] + 1
    sizes = _only(old, "width", "coarse_width", "levels")
    network = _part("UNet", dimensions=len(old["grid"]), inputs=inputs, **sizes)
    kept = _only(old, "controls", "delays", "ridge", "dt", "rank")
    return _part(
        "Dynamics", place=place, network=network, trained_values=old["place_channels"], **kept
    )


def _global_model(old: dict[str, Any]) -> dict[str, Any]:
    settings = _only(old, "shape", "sensors", "shift_axes", "free_run_steps")
    *shared, autoencoder = old["*"]

    def member(autoencoder: Any, dynamics: Any, **more: Any) -> dict[str, Any]:
        estimator = _part("EncoderEstimator", stages=[*shared, autoencoder], **settings)
        return _part(
            "LearnedModel", estimator=estimator, dynamics=dynamics, shape=old["shape"], **more
        )

    if not old.get("others"):
        return member(autoencoder, old["operator"], findings=_findings(old))
    parts = [member(autoencoder, old["operator"])]
    for other in (each["arguments"] for each in old["others"]):
        parts.append(member(other["autoencoder"], other["operator"], leads=False))
    return _part("Mixture", parts=parts, trimmed=True, shape=old["shape"], findings=_findings(old))


def _local_model(old: dict[str, Any]) -> dict[str, Any]:
    parts = {"estimator": _part("FieldEstimator", stages=old["*"]), "dynamics": old["operator"]}
    return _part("LearnedModel", **parts, shape=old["shape"], findings=_findings(old))


def _blend(old: dict[str, Any]) -> dict[str, Any]:
    parts, shape = [old["learned"], old["closed_form"]], old["learned"]["arguments"]["shape"]
    return _part("Mixture", parts=parts, shape=shape, findings=_findings(old))


def _ensemble(old: dict[str, Any]) -> dict[str, Any]:
    findings = {"scores": dict(old["scores"]), "summary": old.get("remark", "")}
    return _part(
        "Mixture",
        parts=[*old["members"], old["analysis"]],
        names=old["names"],
        shape=old.get("shape"),
        findings=json.dumps(findings),
    )


def _validated_chain(old: dict[str, Any]) -> dict[str, Any]:
    chain = _part("Chain", **_only(old, "*", "operator"))
    return _part("Mixture", parts=[chain], shape=old["shape"], findings=_findings(old))


def _only(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: arguments[name] for name in names if name in arguments}


_REBUILT = {
    "LiftedDynamics": _point_dynamics,
    "LocalDynamics": _grid_dynamics,
    "LearnedModel": _global_model,
    "LocalModel": _local_model,
    "Blend": _blend,
    "Ensemble": _ensemble,
    "ValidatedChain": _validated_chain,
}
