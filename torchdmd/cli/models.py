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
    kinds = [
        k for k in ("delays", "kernel", "dictionary", "inputs") if getattr(arguments, k) is not None
    ]
    if len(kinds) > 1:
        raise ValueError(f"--{kinds[0]} and --{kinds[1]} cannot be combined")
    given = {name: getattr(arguments, name) for name in _TUNING}
    given = {name: value for name, value in given.items() if value is not None}
    allowed: tuple[str, ...] = ()
    if arguments.kernel:
        allowed = ("bandwidth", "nystrom", *["degree"] * (arguments.kernel == "polynomial"))
    elif arguments.dictionary:
        allowed = _DICTIONARIES[arguments.dictionary][1]
    if stray := [name for name in given if name not in allowed]:
        raise ValueError(f"--{stray[0]} does not apply to this --kernel or --dictionary")
    if allowed and (method != "optimal" or center):
        raise ValueError(f"--{kinds[0]} takes neither --method nor --center")
    if arguments.kernel:
        return KernelDMD(arguments.kernel, rank, ridge, dt, **given)
    if arguments.dictionary:
        return ExtendedDMD(_DICTIONARIES[arguments.dictionary][0](**given), rank, ridge, dt)
    if arguments.delays is not None:
        return DelayDMD(arguments.delays, rank, ridge, dt, method=method, center=center)
    return LowRankDMD(rank, ridge, method, dt, center)
