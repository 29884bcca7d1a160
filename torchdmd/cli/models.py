"""The model that the flags of `fit` ask for."""

from argparse import Namespace
from typing import Any, NamedTuple

import torch

from torchdmd import dictionaries
from torchdmd._support import checks
from torchdmd._support.progress import silenced
from torchdmd._support.tensors import Array
from torchdmd.evaluation.selection.choice import choose, needed
from torchdmd.io.filling import Filling
from torchdmd.models.recipes import DelayDMD, ExtendedDMD, KernelDMD
from torchdmd.operators.forecaster import Forecaster
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.stages.observed import Observed

_TUNING = ("degree", "bandwidth", "count", "nystrom")
_CHOSEN: dict[str, Any] = {"rank": "auto", "method": "optimal", "center": False, "relift": False}
_CHOSEN |= dict.fromkeys(("ridge", "delays", "horizon", "kernel", "dictionary", *_TUNING))
_CHOSEN["max_radius"] = None
_LEARNING = ("parameters", "static", "sensors", "effort", "seed", "no_fallback")
_DICTIONARIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "polynomial": (dictionaries.Polynomial, ("degree",)),
    "rbf": (dictionaries.RadialBasis, ("bandwidth", "count")),
    "fourier": (dictionaries.RandomFourier, ("bandwidth", "count")),
}


class Automatic(NamedTuple):
    """Stands for a model until `fit` has chosen one."""

    steps: int
    dt: float
    scale: Any
    context: int = 1
    filling: Filling | None = None

    @property
    def fewest(self) -> int:
        return needed(self.steps)

    def fit(self, trajectories: Any, *, inputs: Any, device: Any) -> Any:
        observed = Observed.of(trajectories, inputs, torch.device(device), device)
        runs, forcing = observed.runs(), observed.input_runs()
        holes = self.filling and self.filling.of_first_rows([*map(len, runs)]).holes
        with silenced(True):
            return choose(runs, self.steps, forcing, self.dt, self.scale, holes=holes)


def fewest_snapshots(model: Any) -> int:
    """How many in a row its fit needs."""
    return model.context + model.horizon if isinstance(model, Forecaster) else model.fewest


def scale_of(arguments: Namespace) -> str | Array | None:
    is_none = isinstance(arguments.scale, str) and arguments.scale == "none"
    return None if is_none else arguments.scale


def build_model(arguments: Namespace, dt: float, filling: Filling | None = None) -> Any:
    """Until `--delays auto` is resolved, its model serves only to check the other flags."""
    scale = scale_of(arguments)
    chooser = "--learn" if arguments.learn else "--auto"
    if (arguments.auto or arguments.learn) != (arguments.steps is not None):
        raise ValueError(
            f"{chooser} and --steps H go together: the model is chosen for H steps ahead"
        )
    if stray := [name for name in _LEARNING if getattr(arguments, name) and not arguments.learn]:
        raise ValueError(f"--{stray[0].replace('_', '-')} needs --learn")
    if arguments.effort is not None:
        checks.positive("--effort", arguments.effort)
    if arguments.auto or arguments.learn:
        refused = dict(_CHOSEN)
        if arguments.learn:
            refused |= {"auto": False, "scale": None}
            del refused["rank"]
            if arguments.rank != "auto" and not isinstance(arguments.rank, int):
                raise ValueError("with --learn, expected --rank to be a whole number or auto")
        for name, default in refused.items():
            if getattr(arguments, name) != default:
                raise ValueError(
                    f"{chooser} chooses the model itself, so it takes no --{name.replace('_', '-')}"
                )
        return Automatic(checks.integer("--steps", arguments.steps), dt, scale, filling=filling)
    if arguments.delays == "auto" and (arguments.kernel or arguments.dictionary):
        raise ValueError(
            "--delays auto resolves cycles by a linear fit: give a lifted one a number"
        )
    delays = 1 if arguments.delays in (None, "auto") else arguments.delays
    rank, method, center = arguments.rank, arguments.method, arguments.center
    ridge = "auto" if arguments.ridge is None else arguments.ridge
    if arguments.kernel and arguments.dictionary:
        raise ValueError("--kernel and --dictionary cannot be combined: a kernel is a dictionary")
    given = {name: getattr(arguments, name) for name in _TUNING}
    given = {name: value for name, value in given.items() if value is not None}
    allowed: tuple[str, ...] = ()
    if arguments.kernel:
        allowed = ("bandwidth", "nystrom", *["degree"] * (arguments.kernel == "polynomial"))
    elif arguments.dictionary:
        allowed = _DICTIONARIES[arguments.dictionary][1]
    if stray := [name for name in given if name not in allowed]:
        raise ValueError(f"--{stray[0]} does not apply to this --kernel or --dictionary")
    common: dict[str, Any] = {"scale": scale, "max_radius": arguments.max_radius}
    if arguments.horizon is not None:
        if allowed:
            raise ValueError("--horizon is for linear models: a lifted one has --relift instead")
        common["horizon"] = arguments.horizon
    if allowed:
        if method != "optimal" or center:
            raise ValueError(
                "--kernel and --dictionary take neither --method nor --center: their fit is the "
                "optimal one, and their features hold any offset"
            )
        common["delays"] = delays
        common["relift"] = arguments.relift
        if arguments.kernel:
            return KernelDMD(arguments.kernel, rank, ridge, dt, **given, **common)
        dictionary = _DICTIONARIES[arguments.dictionary][0](**given)
        return ExtendedDMD(dictionary, rank, ridge, dt, **common)
    if arguments.relift:
        raise ValueError("--relift needs --kernel or --dictionary: a linear model lifts nothing")
    if arguments.delays is not None or arguments.horizon is not None:
        return DelayDMD(delays, rank, ridge, dt, method=method, center=center, **common)
    return LowRankDMD(rank, ridge, method, dt, center, **common)


def unshardable(arguments: Namespace) -> str | None:
    """A given flag that a fit across processes does not take."""
    flags = ("delays", "kernel", "dictionary", "inputs", "horizon", "steps")
    return next((flag for flag in flags if getattr(arguments, flag) is not None), None)
