"""Model files: plain values and tensors only, so that a sound torch runs no code to open one."""

import copy
import dataclasses
import os
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import nn

from torchdmd._support.atomic import replacing
from torchdmd._support.labels import Labels
from torchdmd._support.module import Model
from torchdmd._support.seeds import seeded
from torchdmd.io.descriptions import (
    OwnCodeError,
    UnknownStageError,
    build,
    describe,
    missing_networks,
)
from torchdmd.io.legacy.descriptions import upgraded
from torchdmd.models.multiresolution import MultiresolutionDMD
from torchdmd.models.parametric import ParametricDMD
from torchdmd.networks.building import Network
from torchdmd.operators.forecaster import Forecaster
from torchdmd.operators.layer import DMDLayer
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.stages.stage import USERS
from torchdmd.tracking.tracker import Tracker

FORMAT_VERSION = 5
_SOUND_TORCH = "2.10"  # torch compares its version with this by number
_FAULTS = (ValueError, KeyError, TypeError, AttributeError, RuntimeError)  # of a damaged file

SavedModel: TypeAlias = Forecaster | DMDLayer | ParametricDMD | MultiresolutionDMD | Tracker


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write any torchdmd model, or a filter. A failure leaves an earlier file at `path` as it was.

    Of a learned model's own encoder or dictionary, the file holds the weights but not the code.
    """
    export = getattr(model, "to_model", None)  # A LightningModule is saved as its forecaster.
    write(export() if export else model, path, {})


def load(
    path: str | os.PathLike[str],
    device: torch.device | str = "cpu",
    *,
    encoder: Network | None = None,
    dictionary: Network | None = None,
) -> SavedModel:
    """Open a model file of this or any earlier release.

    It takes only tensors and plain values. Before version 2.10, torch has known flaws by which a
    crafted file gets past that, so there it warns.

    Args:
        path: The file.
        device: Where the model is to be.
        encoder: For a model that was learned with your own encoder, the same again: the class or
            function that made it, or a module like it. It gets the saved weights.
        dictionary: Likewise.
    """
    given = {"encoder": encoder, "dictionary": dictionary}
    networks = {role: network for role, network in given.items() if network is not None}
    return read(path, networks)[0].to(device)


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
    if isinstance(owner := _labelled_part(model), Forecaster):
        content["labels"] = [
            dataclasses.asdict(each) for each in (owner.labels, owner.input_labels)
        ]
    if any(
        (getattr(part, "registered_name", "") or "").startswith(USERS) for part in model.modules()
    ):
        try:
            _rebuilt(content["model"], content["state"], _copies_of_networks(model))
        except (TypeError, RuntimeError) as error:
            raise OwnCodeError(
                "this model's file would not open: a stage must make its parameters and "
                f"submodules in __init__, from its arguments ({error})"
            ) from error
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read(
    path: str | os.PathLike[str], networks: Mapping[str, Network] | None = None
) -> tuple[Any, dict[str, Any]]:
    """The model, and the plain values that describe its data."""
    networks = networks or {}
    content = _content(path)
    try:
        description = upgraded(content["model"], content["format_version"])
        missing = missing_networks(description)
        state, about = content["state"], dict(content["about"])
        if any(value.isnan().any() for value in state.values()):
            raise ValueError("it holds NaN")
    except _FAULTS as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    _require_networks(path, missing, set(networks))
    try:
        model = _rebuilt(description, state, networks)
        if isinstance(owner := _labelled_part(model), Forecaster) and "labels" in content:
            owner.labels, owner.input_labels = (Labels(**each) for each in content["labels"])
    except UnknownStageError as error:
        raise ValueError(
            f"{path} holds the stage {error}, whose code no model file holds. To register it, "
            "import or define that subclass of torchdmd.stages.Stage before loading"
        ) from None
    except _FAULTS as error:
        if networks:
            roles = " and ".join(networks)
            raise ValueError(f"the weights in {path} do not fit this {roles}: {error}") from error
        raise ValueError(f"{path} is damaged: {error}") from error
    return model.requires_grad_(False), about


def _labelled_part(model: nn.Module) -> object:
    return model.model if isinstance(model, Tracker) else model


def _content(path: str | os.PathLike[str]) -> dict[str, Any]:
    if torch.__version__ < _SOUND_TORCH:
        warnings.warn(
            f"torch {torch.__version__} has known flaws by which a crafted model file can run code "
            "(CVE-2025-32434, CVE-2026-24747). Open only files that you trust, or upgrade to torch "
            "2.10",
            stacklevel=4,
        )
    content = checked_content(path, "a torchdmd model file")
    if not isinstance(content, dict) or content.get("format") != "torchdmd":
        raise ValueError(f"{path} is not a torchdmd model file: write one with torchdmd.save")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that "
            "this release reads: upgrade torchdmd"
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"{path} is damaged: unknown format version {version!r}")
    return content


def checked_content(path: str | os.PathLike[str], kind: str) -> Any:
    """What `torch.save` wrote there, if that is whole and holds no code."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:  # torch.load checks no checksums
                    raise zipfile.BadZipFile
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is damaged or is not {kind}: it is cut short, fails its checksum, or "
                "holds more than tensors and plain values"
            ) from error


def _require_networks(path: str | os.PathLike[str], missing: set[str], given: set[str]) -> None:
    if missing - given:
        roles = sorted(missing)
        arguments = ", ".join(f"{role}=..." for role in roles)
        raise ValueError(
            f"{path} was learned with your own {' and '.join(roles)}, whose code no model file "
            f"holds. Open it with torchdmd.load(path, {arguments})"
        )
    if given - missing:
        role = min(given - missing)
        raise ValueError(f"{path} needs no {role} of yours: leave out {role}=")


def _copies_of_networks(model: nn.Module) -> dict[str, Network]:
    return {
        role: copy.deepcopy(getattr(part, role))
        for part in model.modules()
        if isinstance(part, Model)
        for role in part.users_networks()
    }


def _rebuilt(
    description: Any, state: dict[str, torch.Tensor], networks: Mapping[str, Network]
) -> nn.Module:
    with seeded(0, torch.device("cpu")):  # Building a network draws random weights.
        model = build(description, networks)
    model.load_state_dict(state, assign=True)
    for module in model.modules():
        if isinstance(module, Model):
            module.check_shapes()
    return model
