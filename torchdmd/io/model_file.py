"""Model files: plain values and tensors only, so that opening one never runs code."""

import dataclasses
import os
import zipfile
from typing import Any

import torch
from torch import nn

from torchdmd._support.atomic import replacing
from torchdmd._support.module import Model
from torchdmd.models import members
from torchdmd.models.delay import DelayDMD, HorizonDMD
from torchdmd.models.ensemble import Ensemble
from torchdmd.models.extended import ExtendedDMD
from torchdmd.models.kernel import KernelDMD
from torchdmd.models.kernel_median import Relifted
from torchdmd.models.multiresolution import MultiresolutionDMD
from torchdmd.models.parametric import ParametricDMD
from torchdmd.operators.affine_map import Forecaster
from torchdmd.operators.layer import DMDLayer
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import SOLVERS
from torchdmd.solvers.structured import Structured
from torchdmd.stages import dictionaries, networks

FORMAT_VERSION = 2
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(LowRankDMD, DMDLayer, ExtendedDMD, KernelDMD, DelayDMD, HorizonDMD),
        *(dictionaries.Polynomial, dictionaries.RadialBasis, dictionaries.RandomFourier),
        *(networks.MLP, networks.ConvEncoder, networks.ConvDecoder),
        *(networks.LearnedDictionary, networks.LearnedReadout),
        *(Ensemble, members.Naive, members.Smoother, Relifted, members.Reduced),
        *(ParametricDMD, MultiresolutionDMD, Structured, *SOLVERS.values()),
    )
}


class OwnCodeError(ValueError):
    """A model holds code that a model file cannot."""


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write any torchdmd model. A failure leaves an earlier file at `path` as it was."""
    export = getattr(model, "to_model", None)  # A LightningModule is saved as its forecaster.
    write(export() if export else model, path, {})


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """Open a model file of this or any earlier release. It never runs pickled code."""
    return read(path)[0].to(device)


def write(model: nn.Module, path: str | os.PathLike[str], about: dict[str, Any]) -> None:
    """Save a model with plain values that describe its data."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"expected a model and then a path, got {type(model).__name__} first")
    if isinstance(model, Forecaster) and model.fitted:
        model._require_whole("save()")
    content = {
        "format": "torchdmd",
        "format_version": FORMAT_VERSION,
        "model": describe(model),
        "state": {name: value.cpu() for name, value in model.state_dict().items()},
        "about": about,
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:  # torch.load checks no checksums
                    raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is damaged or is not a torchdmd model file: it is cut short, fails its "
                "checksum, or holds more than tensors and plain values"
            ) from error
    if not isinstance(content, dict) or content.get("format") != "torchdmd":
        raise ValueError(f"{path} is not a torchdmd model file: write one with torchdmd.save")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that "
            "this release reads: upgrade torchdmd"
        )
    try:
        if version not in range(1, FORMAT_VERSION + 1):  # Each module migrates its own state.
            raise ValueError(f"unknown format version {version!r}")
        with torch.random.fork_rng(devices=[]):  # Building a network draws random weights.
            model = build(content["model"])
        model.load_state_dict(content["state"], assign=True)
        for module in model.modules():
            if isinstance(module, Model):
                module._validate()
        if any(value.isnan().any() for value in content["state"].values()):
            raise ValueError("it holds NaN")
        about = dict(content["about"])
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    return model.requires_grad_(False), about


def describe(value: Any) -> Any:
    """The plain values that rebuild an object."""
    if value is None or isinstance(value, str | int | float | torch.Tensor):
        return value
    if isinstance(value, list | nn.ModuleList):
        return [describe(item) for item in value]
    if _CLASSES.get(type(value).__name__) is not type(value):
        raise OwnCodeError(
            f"a model file holds no code, but this model has your own callable "
            f"{getattr(value, '__name__', type(value).__name__)!r}. Save it with "
            "torch.save(model.state_dict(), path). To open it, build the model again with the same "
            "callable and call model.load_state_dict(torch.load(path))"
        )
    if isinstance(value, Solver):
        arguments = dataclasses.asdict(value)
    else:
        arguments = {name: describe(getattr(value, name)) for name in value._arguments}
    return {"class": type(value).__name__, "arguments": arguments}


def build(description: Any) -> Any:
    if isinstance(description, list):
        return [build(item) for item in description]
    if not isinstance(description, dict):
        return description
    arguments = {name: build(value) for name, value in description["arguments"].items()}
    return _CLASSES[description["class"]](**arguments)
