"""State dicts of learned models of formats 3 and 4, which were chains around one operator."""

from typing import Any

import torch
from torch import nn

from torchdmd.io.legacy.keys import Keys

_OF_BOTH_KINDS = {
    "control_mean": "estimator.forcing.mean",
    "control_unit": "estimator.forcing.unit",
    "known": "estimator.forcing.known",
    "parameter": "estimator.forcing.parameter",
    "_input_range": "estimator.forcing.input_range",
    "_familiar": "estimator.familiar",
    "kept": "kept",
    "spread": "misses.spread",
    "quantiles": "misses.quantiles",
    "by_activity.edges": "misses.edges",
    "by_activity.quantiles": "misses.ratios",
    "operator._held_out": "estimator.modes.held_out",
    "operator.anchors": "estimator.modes.anchors",
}
_OF_THE_GLOBAL_KIND = _OF_BOTH_KINDS | {
    "_modes": "estimator.modes.readout",
    "_target_bound": "estimator.modes.bound",
}
_OF_THE_LOCAL_KIND = _OF_BOTH_KINDS | {"_neighbours": "estimator.neighbours"}
_OF_FILLED_HOLES = (  # The estimator has replaced what needed these.
    *("_window_modes", "_miss_modes", "_lost_variance"),
    *("_sensor_windows", "_sensor_conditions", "_sensor_z"),
)
_OF_THE_SPECTRUM = (
    *("R", "S", "L", "dt", "_scores", "_verdict", "_due"),
    *("_estimator", "_output", "_equilibrium", "_delays"),
)
_OF_THE_STEP = {
    "bound": "extremes",
    "present": "place.present",
    "places.": "region_values.",
    "first.": "network.first.",
    "second.": "network.second.",
    "dictionary.": "network.dictionary.",
}
# How those releases cut an encoder's window:
_MOST_DELAYS = 24
_WINDOW_COLUMNS = 256
_FEWEST_COLUMNS = 8


def upgrade_model(model: Any, keys: Keys) -> None:
    """What format 3 lacked is empty."""
    is_global, nothing = "_modes" in keys, keys["known"].new_empty(0)
    if is_global:
        _take_sizes(model, keys)
        if keys["operator.anchors"].ndim == 2:
            keys["operator.anchors"] = keys["operator.anchors"][:, None]
    for old, new in (_OF_THE_GLOBAL_KIND if is_global else _OF_THE_LOCAL_KIND).items():
        keys[new] = keys.pop(old, nothing)
    for name in _OF_FILLED_HOLES:
        keys.pop(name)
    like = keys["_like"]
    keys["_like"] = like.new_empty(like.shape[:2])
    keys.pop("readout")
    keys.pop("_feedthrough")
    keys.move("stages.", "estimator.stages.")
    keys.move("operator.", "dynamics.")


def upgrade_dynamics(dynamics: Any, keys: Keys) -> None:
    if "change" not in keys:
        _of_full_rank(dynamics, keys)
    if "_due" in keys and len(keys["_due"]):  # A checkpoint held the rows for its spectrum.
        rows = keys["_due"].tensor_split([dynamics.size], 1)
        keys["operator._due_rows"], keys["operator._due_states"] = rows
    for name in _OF_THE_SPECTRUM:
        keys.move(name, "operator." + name)
    for old, new in _OF_THE_STEP.items():
        keys.move(old, new)
    dynamics.by_zone = False  # A model that was learned again may have been untied.
    _resize(dynamics.region_values, keys.under("region_values."))
    keys.pop("anchors")  # A user's chain has no use for these two.
    keys.pop("_held_out")
    keys["noise"] = keys.pop("noise", keys["extremes"].new_zeros(()))
    keys["relift"] = keys.pop("relift", torch.tensor(dynamics.relift))
    keys["additive_controls"] = keys.pop("additive_controls", torch.tensor(False))


def _of_full_rank(dynamics: Any, keys: Keys) -> None:
    """In format 3, one fit with R = I gave both the re-lifted step and the spectrum."""
    R, L = keys["R"], keys["L"]
    keys["change"] = (L - R)[:, 1 : 1 + dynamics.features] if L.ndim == 2 else L
    keys["_estimator"], keys["_output"] = L, R
    keys["_equilibrium"] = L.new_zeros(len(L))
    keys["_delays"] = L.new_zeros((), dtype=torch.long)


def _take_sizes(model: Any, keys: Keys) -> None:
    """A model that was learned again may have other sizes than the state dict of the same call."""
    estimator, dynamics = model.estimator, model.dynamics
    stages = [*estimator.linear_stages, estimator.autoencoder]
    saved = keys.under(f"stages.{len(stages) - 1}.")
    if "projection" not in saved or not saved["projection"].numel():
        return
    estimator.stages = nn.ModuleList(stages)
    autoencoder = stages[-1]
    autoencoder.context = _delays(model, keys, saved)
    autoencoder.latent, autoencoder.seen = saved["linear_path.weight"].shape
    autoencoder.width, autoencoder.sine_count = saved["hidden.weight"].shape
    _resize(autoencoder, saved)
    _resize(dynamics.network, keys.under("operator."))
    encoder = autoencoder.encoder
    if getattr(encoder, "registered_name", None) == "MLP":
        encoder.inputs, encoder.outputs = autoencoder.seen, autoencoder.latent
        encoder.hidden = [len(layer.weight) for layer in encoder.layers[:-1:2]]
    dynamics.place.channels = autoencoder.latent
    if "operator.first.weight" in keys:
        dynamics.network.outputs, dynamics.network.inputs = keys["operator.first.weight"].shape


def _resize(network: nn.Module, saved: Keys) -> None:
    for name, weight in network.named_parameters():
        if name in saved and weight.shape != saved[name].shape:
            weight.data = weight.new_empty(saved[name].shape)


def _delays(model: Any, keys: Keys, saved: Keys) -> int:
    """Those that give the saved sizes; if several do, the model's own."""
    own = model.estimator.autoencoder.context
    values, components = saved["projection"].shape
    parameters = keys["known"].shape[1]
    inputs = keys["_like"].shape[2] - parameters
    past_inputs = saved["linear_path.weight"].shape[1] - components - parameters
    available = len(model.sensors or []) or saved["last_layer"].shape[-1]
    for delays in (own, *range(1, _MOST_DELAYS + 1)):
        columns = min(available, max(_WINDOW_COLUMNS // delays, _FEWEST_COLUMNS))
        if delays * columns == values and (delays - 1) * inputs == past_inputs:
            return delays
    return own
