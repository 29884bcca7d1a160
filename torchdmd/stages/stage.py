"""The base of all stages."""

from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchdmd._support import checks
from torchdmd._support.errors import NotFittedError
from torchdmd._support.module import Model
from torchdmd._support.tensors import Trajectories, fitting, times
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.solvers.readout import linear_readout
from torchdmd.stages.features import features_of
from torchdmd.stages.observed import Observed

StageT = TypeVar("StageT", bound="Stage")
USERS = "stage:"  # begins the registered names of users' stages, so that none can hide one of ours


class Stage(Model):
    """A step between states and the coordinates that are fitted. Subclass it, and write `encode`.

    Tensors, arrays and numbers that `fit` assigns to attributes are saved with the model. Defining
    a subclass registers it for `torchdmd.load`, under its own name or `class X(Stage, name="...")`.

    >>> from torchdmd import Chain, LowRankDMD
    >>> class Logarithm(Stage):
    ...     def encode(self, x): return x.log()
    ...     def decode(self, z): return z.exp()
    >>> x = (0.9 ** torch.arange(20.0, dtype=torch.float64)).exp()[:, None]
    >>> torch.allclose(Chain(Logarithm(), operator=LowRankDMD()).fit(x).forecast(x[:1], 19), x[1:])
    True
    """

    context: Any = 1  # how many consecutive rows make one
    linear: ClassVar[bool] = False  # If so, encoding what was decoded changes nothing.
    _readout: Tensor  # the least-squares map from [z, 1] back to the newest row

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        ours = cls.__module__.startswith("torchdmd.")
        super().__init_subclass__(name if ours else USERS + (name or cls.__name__), **options)

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        stage = super().__new__(cls)
        vars(stage)["_given"] = {"*": list(positional), **named}
        return stage

    def __init__(self) -> None:
        super().__init__()
        self._declare("_readout")

    def fit(self, trajectories: list[Tensor]) -> Self | None:
        """Adapt to a list of (T, n). A stage need not have this."""

    def encode(self, x: Tensor) -> Tensor:
        """(..., T, n) → (..., T − context + 1, m)."""
        raise NotImplementedError(f"{type(self).__name__} needs a method encode(x)")

    def decode(self, z: Tensor) -> Tensor:
        """(..., m) → (..., n), the newest row. By default, a linear readout that the fit finds."""
        return self.decode_directions(z) + self._readout[-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.encode(x)

    def decode_directions(self, z: Tensor) -> Tensor:
        """The linear part of `decode`, or the best linear stand-in for it. Modes go through it."""
        self._require_fit(self._readout)
        return times(z, self._readout[:-1])

    @property
    def has_decoder(self) -> bool:
        return type(self).decode is not Stage.decode

    def fit_encode(self, observed: Observed) -> Observed:
        """Fit, and give the encoded data. A chain calls this."""
        states, context = observed.snapshots, checks.integer("context", self.context)
        require_longer(states, context, f"{type(self).__name__}'s context")
        if type(self).fit is not Stage.fit:
            with torch.enable_grad():
                self.fit(observed.runs())
        if context == 1:
            features = features_of(self.encode, states)
        else:
            runs = observed.runs()
            parts = [self.encode(run) for run in runs]
            if [len(part) for part in parts] != [len(run) - context + 1 for run in runs]:
                raise ValueError(
                    f"expected {type(self).__name__}.encode to give T - {context - 1} rows for T, "
                    f"as its context is {context}; got {len(parts[0])} for {len(runs[0])}"
                )
            features = Snapshots(parts, [*map(len, parts)], parts[0].dtype, states.device)
            features.require_finite()
            states = features.like(torch.cat([run[context - 1 :] for run in runs]))
        self._store(_readout=linear_readout(features, states))
        return Observed(features)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() if self._arguments else dict(vars(self)["_given"])

    def _require_fit(self, buffer: Tensor) -> None:
        if not buffer.numel():
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet: call fit() first")

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            vars(self).pop(name, None)
            self.register_buffer(name, value.detach())
        else:
            super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, value in vars(self).items() if not self._arguments else ():
            if name != "training" and isinstance(value, int | float | np.number | np.ndarray):
                destination[f"{prefix}plain:{name}"] = torch.from_numpy(np.array(value))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """A user's stage may have made attributes in `fit` that a new one lacks."""
        for key in [] if self._arguments else [key for key in state if key.startswith(prefix)]:
            name = key.removeprefix(prefix)
            if name.startswith("plain:"):
                value = state.pop(key).numpy(force=True)
                setattr(self, name.removeprefix("plain:"), value if value.ndim else value.item())
            elif "." not in name and not isinstance(getattr(self, name, None), Tensor):
                setattr(self, name, self._readout.new_empty(0))
        super()._load_from_state_dict(state, prefix, *args)


def fit_in_blocks(stage: StageT, trajectories: Trajectories) -> StageT:
    """Adapt to (T, n), (N, T, n) or a list of (T, n). The data may stay on disk."""
    observed = Observed.of(trajectories, None, next(stage.buffers()).device)
    with fitting(observed.snapshots.device):
        stage.fit_encode(observed)
    return stage


def require_features(stage: Stage, features: int, states: Snapshots) -> None:
    if states.features != features:
        raise ValueError(
            f"this {type(stage).__name__} is fixed to {features} features, got {states.features}"
        )


def require_longer(states: Snapshots, context: int, name: str) -> None:
    if context > 1 and states.lengths is None:
        raise ValueError(f"{name}={context} needs whole trajectories, not pairs: use fit()")
    if states.lengths and min(states.lengths) <= context:
        raise ValueError(
            f"expected more than {name}={context} snapshots in each trajectory, "
            f"got {min(states.lengths)}"
        )
