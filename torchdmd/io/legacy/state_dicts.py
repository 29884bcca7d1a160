"""State dicts of formats 1 to 4. A module that misses one of its entries asks `upgrade`."""

from typing import Any

import torch
from torch import Tensor

from torchdmd.io.legacy.learned_sizes import take_sizes

_NOT_IN_FORMAT_1 = (
    *("offset", "_lagged", "_recall", "_generator", "fitted_scale"),
    *("_spread_rows", "_spread_mean", "_spread_squares"),
)
_NOT_IN_FORMAT_3 = (
    *("kept", "_target_bound", "_familiar", "_input_range"),
    *("_window_modes", "_miss_modes", "_lost_variance", "_sensor_windows", "_sensor_conditions"),
)


class _Keys:
    """One module's part of a state dict."""

    def __init__(self, state: dict[str, Any], prefix: str) -> None:
        self.state, self.prefix = state, prefix

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.state

    def __getitem__(self, name: str) -> Tensor:
        return self.state[self.prefix + name]

    def __setitem__(self, name: str, value: Tensor) -> None:
        self.state[self.prefix + name] = value

    def pop(self, name: str, default: Any = None) -> Any:
        return self.state.pop(self.prefix + name, default)

    def move(self, old: str, new: str) -> None:
        """Rename a buffer; or, for a name that ends in a dot, all of a submodule's."""
        for key in list(self.state):
            name = key.removeprefix(self.prefix)
            if key.startswith(self.prefix) and (
                name.startswith(old) if old[-1] == "." else name == old
            ):
                self[new + name.removeprefix(old)] = self.state.pop(key)


def upgrade(module: Any, state: dict[str, Any], prefix: str) -> None:
    """Rewrite the keys in place. Those of no released layout stay, for PyTorch to report."""
    keys, kind = _Keys(state, prefix), module.registered_name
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
        if "_familiar" not in keys:
            take_sizes(module, {key.removeprefix(prefix): value for key, value in state.items()})
        for name in _NOT_IN_FORMAT_3:
            keys[name] = keys.pop(name, keys["known"].new_empty(0))
    elif kind == "LiftedDynamics" and "L" in keys and "change" not in keys:
        _full_rank(module, keys)
    elif kind == "Blend" and "spread" in keys and "weight" not in keys:
        _one_member(module, keys)


def _low_rank(keys: _Keys) -> None:
    """Format 1 had no offset. Up to format 4, the pairs of a stream were one block of time."""
    if "offset" not in keys:
        for name in _NOT_IN_FORMAT_1:
            keys[name] = keys["mean"].new_empty(0)
        keys["offset"] = torch.zeros_like(keys["mean"])
    if "_past_weight" in keys and "_past_blocks" not in keys:
        weight = keys["_past_weight"]
        sizes = [[len(keys["_past_rows"]), float(weight[0])]] if len(weight) else []
        keys["_past_blocks"] = weight.new_tensor(sizes)


def _full_rank(operator: Any, keys: _Keys) -> None:
    """One fit of full rank, with R = I, gave both the re-lifted step and the spectrum."""
    R, L = keys["R"], keys["L"]
    keys["change"] = (L - R)[:, 1 : 1 + operator.features] if L.ndim == 2 else L
    keys["_estimator"], keys["_output"] = L, R
    keys["_equilibrium"] = L.new_zeros(len(L))
    keys["_delays"] = L.new_zeros((), dtype=torch.long)
    keys["_held_out"] = L.new_empty(0)
    keys["additive_controls"] = torch.tensor(False)


def _one_member(blend: Any, keys: _Keys) -> None:
    """`learn` gave either model, where the same call may now give their blend."""
    is_learned = "known" in keys
    member, other = ("learned", "closed_form") if is_learned else ("closed_form", "learned")
    for key in [key for key in keys.state if key.startswith(keys.prefix)]:
        keys[f"{member}.{key.removeprefix(keys.prefix)}"] = keys.state.pop(key)
    keys.state.update(getattr(blend, other).state_dict(prefix=f"{keys.prefix}{other}."))
    keys["weight"] = torch.tensor(float(is_learned), dtype=torch.float64)
    keys["limit"] = torch.tensor(torch.inf, dtype=torch.float64)
    keys["shows_learned"] = torch.tensor(is_learned)
    for name in ("spread", "quantiles"):
        keys[name] = keys[f"{member}.{name}"]


def _chain(module: Any, keys: _Keys, like: Tensor, sizes: tuple[int, int] | None) -> None:
    """Add what every chain now has. `sizes` are the features and controls of a fitted one."""
    nothing = like.new_empty(0)
    keys["_like"] = like.new_empty(0, *sizes or ())
    for name in (
        "readout",
        "_feedthrough",
        *(f"stages.{i}._readout" for i in range(len(module.stages))),
    ):
        keys[name] = keys.pop(name, nothing)


def _delays(module: Any, keys: _Keys) -> None:
    R, B, delays = keys["latent.R"], keys["latent.B"], module.delays
    sizes = None
    if R.ndim == 2 and "latent._show" in keys:
        sizes = len(keys["latent.mean"]), B.shape[1] // (delays + module.horizon - 1)
    elif R.ndim == 2:
        sizes = len(R) // delays, B.shape[1]
    keys.move("latent.", "operator.")
    _chain(module, keys, R, sizes)


def _extended(module: Any, keys: _Keys) -> None:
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


def _reduced(module: Any, keys: _Keys) -> None:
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
