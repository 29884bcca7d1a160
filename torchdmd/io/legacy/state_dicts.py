"""State dicts of formats 1 to 4. Each module asks `upgrade` before it loads its part."""

from typing import Any

import torch
from torch import Tensor

from torchdmd.io.legacy import learned, mixtures
from torchdmd.io.legacy.keys import Keys

_NOT_IN_FORMAT_1 = (
    *("offset", "_lagged", "_recall", "_generator", "fitted_scale"),
    *("_spread_rows", "_spread_mean", "_spread_squares"),
)


def upgrade(module: Any, state: dict[str, Any], prefix: str) -> None:
    """Rewrite the keys in place. Those of no released layout stay, for PyTorch to report."""
    keys, kind = Keys(state, prefix), module.registered_name
    if kind == "LowRankDMD" and "mean" in keys:
        _low_rank(keys)
    elif kind == "HorizonFit":
        keys.move("latent.", "")
        keys.move("_show", "_output")
        keys.move("_sense", "_estimator")
    elif kind == "DelayDMD" and "latent.R" in keys:
        _delays(module, keys)
    elif kind in ("ExtendedDMD", "KernelDMD") and "latent.R" in keys:
        _extended(module, keys)
    elif kind == "Reduced" and "unit" in keys:
        _reduced(module, keys)
    elif kind == "LearnedModel" and "known" in keys:
        learned.upgrade_model(module, keys)
    elif kind == "Dynamics" and "L" in keys:
        learned.upgrade_dynamics(module, keys)
    elif kind == "Mixture" and "spread" in keys:
        mixtures.upgrade(module, keys)
    elif kind in ("LearnedDictionary", "LearnedReadout") and "shift" in keys:
        _behind_a_scale(keys)


def _behind_a_scale(keys: Keys) -> None:
    unit = keys.pop("scale")
    keys["_like"] = keys["scale._readout"] = unit.new_empty(0)
    keys["scale.unit"], keys["scale.mean"] = unit, keys.pop("shift")


def _low_rank(keys: Keys) -> None:
    """Format 1 had no offset. Up to format 4, the pairs of a stream were one block of time."""
    if "offset" not in keys:
        for name in _NOT_IN_FORMAT_1:
            keys[name] = keys["mean"].new_empty(0)
        keys["offset"] = torch.zeros_like(keys["mean"])
    if "_past_weight" in keys and "_past_blocks" not in keys:
        weight = keys["_past_weight"]
        sizes = [[len(keys["_past_rows"]), float(weight[0])]] if len(weight) else []
        keys["_past_blocks"] = weight.new_tensor(sizes)


def _chain(module: Any, keys: Keys, like: Tensor, sizes: tuple[int, int] | None) -> None:
    """Add what every chain now has. `sizes` are the features and controls of a fitted one."""
    nothing = like.new_empty(0)
    keys["_like"] = like.new_empty(0, *sizes or ())
    for name in (
        "readout",
        "_feedthrough",
        *(f"stages.{i}._readout" for i in range(len(module.stages))),
    ):
        keys[name] = keys.pop(name, nothing)


def _delays(module: Any, keys: Keys) -> None:
    R, B, delays = keys["latent.R"], keys["latent.B"], module.delays
    sizes = None
    if R.ndim == 2 and "latent._show" in keys:
        sizes = len(keys["latent.mean"]), B.shape[1] // (delays + module.horizon - 1)
    elif R.ndim == 2:
        sizes = len(R) // delays, B.shape[1]
    keys.move("latent.", "operator.")
    _chain(module, keys, R, sizes)


def _extended(module: Any, keys: Keys) -> None:
    readout, B, lift = keys["readout"], keys["latent.B"], f"stages.{len(module.stages) - 1}."
    n, fitted, nothing = len(readout), B.ndim == 2, readout.real.new_empty(0)
    feedthrough = keys.pop("_direct", nothing)
    feedthrough = feedthrough if feedthrough.ndim == 2 else readout.new_empty(n, 0)
    if module.scale is not None:  # The readout gave states in the units of the data.
        unit = keys.pop("fitted_scale", nothing)
        keys["stages.0.unit"], keys["stages.0.mean"] = unit.double(), nothing.double()
        if fitted:
            readout, feedthrough = readout / unit[:, None], feedthrough / unit[:, None]
    elif "fitted_scale" in keys and not len(keys["fitted_scale"]):
        keys.pop("fitted_scale")
    plain = fitted and module.decoder is None
    keys["readout"], keys["_feedthrough"] = (readout, feedthrough) if plain else (nothing, nothing)
    keys[lift + "_like"] = nothing.new_empty(0, module.delays, n)
    keys.move("dictionary.", lift + "dictionary.")
    keys.move("decoder.", lift + "decoder.")
    keys.move("latent.", "operator.")
    # Whether the data was complex was not kept. A forecast then has the type of its history.
    _chain(module, keys, nothing, (n, B.shape[1]) if fitted else None)


def _reduced(module: Any, keys: Keys) -> None:
    mean, basis, controls = keys["mean"], keys.pop("basis"), 0
    keys.move("unit", "stages.0.unit")
    keys.move("mean", "stages.0.mean")
    keys.move("fading", "persistence")
    keys.move("member.", "operator.")
    if len(basis):
        keys["stages.1.basis"], keys["stages.1.origin"] = basis.conj_physical(), 0 * mean
        keys["stages.1.variances"] = mean.real.new_empty(0)
    if "operator.latent.B" in keys:
        lags = module.operator.delays + module.operator.horizon - 1
        controls = keys["operator.latent.B"].shape[1] // lags
    _chain(module, keys, mean, (len(mean), controls))
