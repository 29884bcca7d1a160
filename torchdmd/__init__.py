"""Optimal low-rank Dynamic Mode Decomposition as PyTorch modules."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchdmd import dictionaries, functional, solvers, stages
    from torchdmd._support.errors import NumericalWarning
    from torchdmd.evaluation.backtesting import backtest
    from torchdmd.evaluation.selection.choice import select
    from torchdmd.evaluation.sensors import place_sensors
    from torchdmd.io.model_file import load, save
    from torchdmd.io.reader import read
    from torchdmd.io.writer import write
    from torchdmd.lightning.learn import learn
    from torchdmd.models.chain import Chain
    from torchdmd.models.multiresolution import MultiresolutionDMD
    from torchdmd.models.parametric import ParametricDMD
    from torchdmd.models.recipes import DelayDMD, ExtendedDMD, KernelDMD
    from torchdmd.operators.layer import DMDLayer
    from torchdmd.operators.low_rank import LowRankDMD
    from torchdmd.places.mesh import Mesh
    from torchdmd.spectrum import Spectrum
    from torchdmd.uncertainty import Bootstrap

__all__ = [
    "Bootstrap",
    "Chain",
    "DMDLayer",
    "DelayDMD",
    "ExtendedDMD",
    "KernelDMD",
    "LowRankDMD",
    "Mesh",
    "MultiresolutionDMD",
    "NumericalWarning",
    "ParametricDMD",
    "Spectrum",
    "backtest",
    "dictionaries",
    "functional",
    "learn",
    "load",
    "place_sensors",
    "read",
    "save",
    "select",
    "solvers",
    "stages",
    "write",
]

# Names load on first use, so that `torchdmd --help` does not wait for torch.
_HOMES = {
    "Bootstrap": "uncertainty",
    "Chain": "models.chain",
    "DMDLayer": "operators.layer",
    "DelayDMD": "models.recipes",
    "ExtendedDMD": "models.recipes",
    "KernelDMD": "models.recipes",
    "LowRankDMD": "operators.low_rank",
    "Mesh": "places.mesh",
    "MultiresolutionDMD": "models.multiresolution",
    "NumericalWarning": "_support.errors",
    "ParametricDMD": "models.parametric",
    "Spectrum": "spectrum",
    "backtest": "evaluation.backtesting",
    "learn": "lightning.learn",
    "place_sensors": "evaluation.sensors",
    "load": "io.model_file",
    "read": "io.reader",
    "save": "io.model_file",
    "select": "evaluation.selection.choice",
    "write": "io.writer",
}
_SUBMODULES = ("dictionaries", "functional", "lightning", "report", "solvers", "stages", "systems")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"torchdmd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchdmd' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"torchdmd.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
