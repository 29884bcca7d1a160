"""Model files: plain values and tensors only, so that opening one never runs code."""

import dataclasses
import importlib
import os
import zipfile
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from torchdmd._support.atomic import replacing
from torchdmd._support.module import REGISTRY, Model
from torchdmd.io.legacy.descriptions import upgraded
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import SOLVERS
from torchdmd.solvers.structured import Structured
from torchdmd.stages.stage import USERS

FORMAT_VERSION = 4
_SOLVERS: Any = {cast(type, kind).__name__: kind for kind in (Structured, *SOLVERS.values())}
_HOMES = (  # Importing a class registers it.
    *("models.recipes", "models.ensemble", "models.kernel_median", "models.parametric"),
    *("models.learned", "operators.lifted_dynamics", "stages.autoencoder"),
    *("models.multiresolution", "operators.layer", "stages.networks"),
)


class UnknownStageError(LookupError):
    """A file names a user's stage whose class is not defined."""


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
    if isinstance(model, LowRankDMD) and model.fitted:
        model.affine_map().require_whole("save()")
    content = {
        "format": "torchdmd",
        "format_version": FORMAT_VERSION,
        "model": describe(model),
        "state": {name: value.cpu() for name, value in model.state_dict().items()},
        "about": about,
    }
    if any(
        (getattr(part, "registered_name", "") or "").startswith(USERS) for part in model.modules()
    ):
        try:
            _rebuilt(content["model"], content["state"])
        except (TypeError, RuntimeError) as error:
            raise OwnCodeError(
                "this model's file would not open: a stage must make its parameters and "
                f"submodules in __init__, from its arguments ({error})"
            ) from error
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
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"unknown format version {version!r}")
        description = content["model"] if version not in (1, 2) else upgraded(content["model"])
        model = _rebuilt(description, content["state"])
        if any(value.isnan().any() for value in content["state"].values()):
            raise ValueError("it holds NaN")
        about = dict(content["about"])
    except UnknownStageError as error:
        raise ValueError(
            f"{path} holds the stage {error}, whose code no model file holds. To register it, "
            "import or define that subclass of torchdmd.stages.Stage before loading"
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    return model.requires_grad_(False), about


def _rebuilt(description: Any, state: dict[str, torch.Tensor]) -> nn.Module:
    for home in _HOMES:
        importlib.import_module(f"torchdmd.{home}")
    with torch.random.fork_rng(devices=[]):  # Building a network draws random weights.
        model = build(description)
    model.load_state_dict(state, assign=True)
    for module in model.modules():
        if isinstance(module, Model):
            module.check_shapes()
    return model


def describe(value: Any) -> Any:
    """The plain values that rebuild an object."""
    if isinstance(value, np.generic | np.ndarray):
        return torch.from_numpy(value) if value.ndim else value.item()
    if value is None or isinstance(value, str | int | float | torch.Tensor):
        return value
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item) for item in value]
    if isinstance(value, Solver) and _SOLVERS.get(type(value).__name__) is type(value):
        return {"class": type(value).__name__, "arguments": dataclasses.asdict(value)}
    if not isinstance(value, Model) or not vars(type(value)).get("registered_name"):
        raise OwnCodeError(
            f"a model file holds no code, but this model has your own callable "
            f"{getattr(value, '__name__', type(value).__name__)!r}. Save it with "
            "torch.save(model.state_dict(), path). To open it, build the model again with the same "
            "callable and call model.load_state_dict(torch.load(path))"
        )
    arguments = {name: describe(item) for name, item in value.arguments().items()}
    return {"class": value.registered_name, "arguments": arguments}


def build(description: Any) -> Any:
    if isinstance(description, list):
        return [build(item) for item in description]
    if not isinstance(description, dict):
        return description
    arguments = {name: build(value) for name, value in description["arguments"].items()}
    name = description["class"]
    if name.startswith(USERS) and name not in REGISTRY:
        raise UnknownStageError(repr(name.removeprefix(USERS)))
    return (_SOLVERS.get(name) or REGISTRY[name])(*arguments.pop("*", ()), **arguments)
