"""Checkpoints and run folders of earlier releases."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdmd.io.legacy.keys import Keys

_FEWEST_COLUMNS = 8  # of each snapshot in an encoder's window
_CONSTANTS = (
    *("window_columns", "decoder_ridge", "crop_margin", "rolled_out_crops", "noise", "most_noise"),
    *("relift_margin", "warmup_steps", "gradient_clip", "decoded_pairs", "batch_factor"),
    *("first_rollout_steps", "rollout_growth", "scored_steps", "latent_bound", "epochs"),
    "validated_states",
)


def has_scaling(checkpoint: dict[str, Any], shift: Tensor, scale: Tensor) -> bool:
    """Its folder has no digest of the data, so the scaling stands for the content."""
    state = checkpoint["state_dict"]
    names = ("shift", "scale") if "dictionary.shift" in state else ("scale.mean", "scale.unit")
    saved = torch.cat([state["dictionary." + name].double() for name in names])
    ours = torch.cat([shift, scale])
    return saved.shape == ours.shape and torch.allclose(saved, ours, 1e-6, 1e-9 * ours.max().item())


def soap_state(
    saved: dict[str, Any], weights: Sequence[Tensor], defaults: dict[str, Any]
) -> dict[str, Any]:
    """The optimizer's state of a checkpoint, which holds each weight as a matrix."""
    (group,) = saved["param_groups"]
    if not saved["state"] or "count" not in next(iter(saved["state"].values())):
        return saved
    step = max(old["count"] for old in saved["state"].values())
    group = defaults | group | {"step": step + 1}
    states = {i: _state(old, weights[i].shape, defaults) for i, old in saved["state"].items()}
    return {"state": states, "param_groups": [group]}


def _state(old: dict[str, Any], shape: torch.Size, defaults: dict[str, Any]) -> dict[str, Any]:
    square, covariances, bases = old["square"], [], []
    for side, size in enumerate(shape):
        rotated = f"basis{side}" in old and (side == 0 or len(shape) == 2)
        eye: Any = torch.eye(size).to(square) if size <= defaults["max_precondition_dim"] else []
        covariances.append(0.01 * old[f"covariance{side}"] if rotated else eye * 0)
        bases.append(old[f"basis{side}"] if rotated else eye)
    if len(shape) > 2 and "basis1" in old:
        square = square @ old["basis1"].square().mT
    return {
        "exp_avg": old["mean"].view(shape),
        "exp_avg_sq": square.view(shape),
        "GG": covariances,
        "Q": bases,
        "precondition_frequency": defaults["precondition_frequency"],
        "shampoo_beta": 0.99,
    }


def with_input_mean(state: dict[str, Any], prefix: str, inputs: int) -> None:
    """Format 2 did not centre the inputs."""
    if inputs and {prefix + "layer.B", prefix + "dictionary.scale"} <= state.keys():
        state.setdefault(prefix + "input_mean", state[prefix + "layer.B"].new_zeros(inputs))


def released_callback_state(checkpoint: dict[str, Any], key: str) -> dict[str, Any] | None:
    """Up to format 3, a run's two checkpoint callbacks were Lightning's `ModelCheckpoint`."""
    states = checkpoint.get("callbacks", {})
    if key in states:
        return None
    return states.get("ModelCheckpoint" + key[key.index("{") :])


def like_the_networks(state: dict[str, Any], prefix: str) -> Tensor | None:
    """A tensor of the type in which a `KoopmanAutoencoder` was trained."""
    return state.get(prefix + "dictionary._like", state.get(prefix + "dictionary.scale"))


def upgraded_recipe(recipe: Mapping[str, Any]) -> Mapping[str, Any]:
    """A whole recipe of format 4 had values that are now constants."""
    if not recipe.keys() >= set(_CONSTANTS):
        return recipe
    kept = {name: value for name, value in recipe.items() if name not in _CONSTANTS}
    if recipe["kind"] == "local":
        return kept
    rows = recipe["delays"] - bool(recipe["increments"])
    available = len(recipe["sensors"] or ()) or recipe["modes"] or math.prod(recipe["shape"])
    values = rows * min(available, max(recipe["window_columns"] // rows, _FEWEST_COLUMNS))
    return kept | {"memory": 0.0, "components": min(recipe["components"], values)}


def upgrade_learned_checkpoint(state: dict[str, Any], prefix: str) -> None:
    """The state dict of a `LearnedDMD` of format 4. Its model upgrades its own part."""
    keys = Keys(state, prefix)
    if "fitted.variances" not in keys:
        return
    keys.move("networks.operator.", "networks.network.")
    keys.move("networks.places.", "networks.region_values.")
    variance, _ = keys.pop("fitted.variances")
    keys["fitted.variance"] = variance
    recent, zero = keys.under("fitted.recent."), torch.zeros_like(variance)
    recent["moments"], recent["weight"] = recent.pop("moments", zero), recent.pop("weight", zero)
    recent["sums"] = pad(recent.pop("sums", zero.repeat(4)), (0, 1))
