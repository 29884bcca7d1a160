"""The plain values that rebuild a model's parts, before its state dict fills them."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from torchdmd._support.module import REGISTRY, Model, NetworkSize
from torchdmd.networks.building import Network, built
from torchdmd.solvers.base import Solver
from torchdmd.solvers.registry import SOLVERS
from torchdmd.solvers.structured import Structured
from torchdmd.stages.stage import USERS

_SOLVERS: Any = {cast(type, kind).__name__: kind for kind in (Structured, *SOLVERS.values())}
_USERS_NETWORK = "UsersNetwork"  # stands in for a network of which a file has only the weights
_HOMES = (  # Importing a class registers it.
    "learned.field_estimator",
    "learned.model",
    "models.directed",
    "models.kernel_median",
    "models.mixture",
    "models.multiresolution",
    "models.parametric",
    "models.recipes",
    "networks.convolutional",
    "networks.masked_unet",
    "networks.mesh_unet",
    "networks.users_dictionary",
    "operators.layer",
    "places.grid",
    "places.unstructured",
    "stages.patches",
    "stages.trained_maps",
)


class UnknownStageError(LookupError):
    """A file names a user's stage whose class is not defined."""


class OwnCodeError(ValueError):
    """A model holds code that a model file cannot."""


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
    arguments = {
        name: _describe_argument(value, name, item) for name, item in value.arguments().items()
    }
    return {"class": value.registered_name, "arguments": arguments}


def _describe_argument(owner: Model, name: str, value: Any) -> Any:
    try:
        return describe(value)
    except OwnCodeError:
        size = owner.users_networks().get(name)
        if size is None:
            raise
        arguments = {"role": name, "inputs": size.inputs, "outputs": size.outputs}
        return {"class": _USERS_NETWORK, "arguments": arguments}


def missing_networks(description: Any) -> set[str]:
    """The roles, such as "encoder", in which a user must give a network to rebuild it."""
    if isinstance(description, list):
        return {role for item in description for role in missing_networks(item)}
    if not isinstance(description, dict):
        return set()
    if description["class"] == _USERS_NETWORK:
        return {description["arguments"]["role"]}
    return missing_networks(list(description["arguments"].values()))


def build(description: Any, networks: Mapping[str, Network]) -> Any:
    """The reverse of `describe`. `networks` has one for each of `missing_networks`."""
    for home in _HOMES:
        importlib.import_module(f"torchdmd.{home}")
    return _build(description, networks)


def _build(description: Any, networks: Mapping[str, Network]) -> Any:
    if isinstance(description, list):
        return [_build(item, networks) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    arguments = {key: _build(value, networks) for key, value in description["arguments"].items()}
    if name == _USERS_NETWORK:
        role = arguments.pop("role")
        return built(networks[role], NetworkSize(**arguments), role)
    if name.startswith(USERS) and name not in REGISTRY:
        raise UnknownStageError(repr(name.removeprefix(USERS)))
    kind = _SOLVERS.get(name) or REGISTRY[name]
    return kind(*arguments.pop("*", ()), **arguments)
