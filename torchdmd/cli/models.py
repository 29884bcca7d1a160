"""The model that the flags of `fit` ask for."""

from argparse import Namespace
from typing import Any

from torchdmd import dictionaries
from torchdmd.modules.delay import DelayDMD
from torchdmd.modules.extended import ExtendedDMD
from torchdmd.modules.kernel import KernelDMD
from torchdmd.modules.low_rank import LowRankDMD
from torchdmd.solvers.registry import resolve

_TUNING = ("degree", "bandwidth", "count", "nystrom")
_DICTIONARIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "polynomial": (dictionaries.Polynomial, ("degree",)),
    "rbf": (dictionaries.RadialBasis, ("bandwidth", "count")),
    "fourier": (dictionaries.RandomFourier, ("bandwidth", "count")),
}


def build_model(arguments: Namespace, dt: float) -> Any:
    rank, method, center = arguments.rank, arguments.method, arguments.center
    ridge = arguments.ridge
    if ridge is None:
        ridge = "auto" if resolve(method).takes_ridge else 0.0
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
    common: dict[str, Any] = {"scale": None if arguments.scale == "none" else arguments.scale}
    if allowed:
        if method != "optimal" or center:
            raise ValueError(
                "--kernel and --dictionary take neither --method nor --center: their fit is the "
                "optimal one, and their features hold any offset"
            )
        common["delays"] = 1 if arguments.delays is None else arguments.delays
        common["relift"] = arguments.relift
        if arguments.kernel:
            return KernelDMD(arguments.kernel, rank, ridge, dt, **given, **common)
        dictionary = _DICTIONARIES[arguments.dictionary][0](**given)
        return ExtendedDMD(dictionary, rank, ridge, dt, **common)
    if arguments.relift:
        raise ValueError("--relift needs --kernel or --dictionary: a linear model lifts nothing")
    if arguments.delays is not None:
        return DelayDMD(arguments.delays, rank, ridge, dt, method=method, center=center, **common)
    return LowRankDMD(rank, ridge, method, dt, center, **common)


def unshardable(arguments: Namespace) -> str | None:
    """A given flag that a fit across processes does not take."""
    flags = ("delays", "kernel", "dictionary", "inputs")
    return next((flag for flag in flags if getattr(arguments, flag) is not None), None)
