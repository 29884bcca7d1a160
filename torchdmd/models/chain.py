"""`Chain`: stages around one operator."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdmd._support import memory
from torchdmd._support.errors import warn
from torchdmd._support.module import (
    evaluating,
    frozen,
    restored_on_failure,
    rows_held_by,
)
from torchdmd._support.tensors import (
    Array,
    OnDisk,
    as_tensor,
    fitting,
    no_autocast,
    require_finite,
    working_dtype,
)
from torchdmd.linalg.delays import windows
from torchdmd.linalg.recursion import feed_back
from torchdmd.models import lifted
from torchdmd.operators.affine_map import AffineMap, Output
from torchdmd.operators.chosen_modes import project
from torchdmd.operators.forecaster import Forecaster
from torchdmd.operators.low_rank import LowRankDMD
from torchdmd.spectrum import MappedSpectrum, Spectrum, Verdict
from torchdmd.stages import Delays, Lift, Scale, Stage
from torchdmd.stages.observed import Observed
from torchdmd.tracking.windows import Variation


def of_operator(name: str) -> Any:
    def assign(self: "Chain", value: Any) -> None:
        setattr(self.operator, name, value)

    return property(lambda self: getattr(self.operator, name), assign, doc=f"`operator.{name}`.")


class Chain(Forecaster, name="Chain"):
    """Encode states by each stage in turn, advance them by the operator, and decode them again.

    R, S, L, the errors and the settings of the fit are the operator's, in its own coordinates.

    Args:
        stages: Any number of `torchdmd.stages`, or of your own, in any order.
        operator: A `LowRankDMD`, which is the default; or a `DelayDMD` with a horizon.
        relift: Go back to states at each step of a forecast, and encode them again.

    >>> from torchdmd import stages
    >>> x = torch.cos(0.3 * torch.arange(60.0, dtype=torch.float64))[:, None] * torch.rand(500)
    >>> model = Chain(stages.POD(1), stages.Delays(2), operator=LowRankDMD(2)).fit(x[:50])
    >>> torch.allclose(model.forecast(x[:50], 10), x[50:])
    True
    """

    stages: Any
    operator: Any
    readout: Tensor  # see `lifted.fit_with_readout`; empty where the stages decode
    _feedthrough: Tensor  # like the readout, for the inputs
    _like: Tensor  # is empty, of the data's type and of shape (0, features, controls)
    # The settings of a named model that decide its parts. A change to one waits for the next fit.
    _structure: ClassVar[tuple[str, ...]] = ()
    R, S, L, rank, ridge, dt = map(of_operator, ("R", "S", "L", "rank", "ridge", "dt"))
    method, center, max_radius = map(of_operator, ("method", "center", "max_radius"))
    horizon, fitted_ridge = map(of_operator, ("horizon", "fitted_ridge"))
    squared_error = of_operator("squared_error")
    squared_error_by_rank = of_operator("squared_error_by_rank")

    def __init__(
        self, *stages: Stage, operator: Forecaster | None = None, relift: bool = False
    ) -> None:
        super().__init__()
        self._declare("_like", "readout", "_feedthrough")
        self.relift = bool(relift)
        self._assemble(stages, LowRankDMD() if operator is None else operator)

    def __setattr__(self, name: str, value: Any) -> None:
        """A module would otherwise be registered under the name of a property, to no effect."""
        direct = isinstance(getattr(type(self), name, None), property)
        (object.__setattr__ if direct else nn.Module.__setattr__)(self, name, value)

    fitted = property(lambda self: self._like.ndim == 3)
    features = property(lambda self: self._like.shape[1])
    controls = property(lambda self: self._like.shape[2])

    @property
    def context(self) -> int:
        """How many past states a forecast needs."""
        return self._lags + self.operator.context - 1

    @property
    def fitted_scale(self) -> Tensor:
        """What each feature was divided by. It is empty without a scale."""
        if self.stages and isinstance(self.stages[0], Scale):
            return self.stages[0].unit.to(self._like.real.dtype)
        if _without_last_delays(self.stages)[0] or not self.fitted:
            return self._like.real.new_zeros(0)
        return self.operator.fitted_scale[-self.features :]

    def fit_pairs(
        self,
        x: Array | OnDisk,
        y: Array | OnDisk,
        *,
        inputs: Array | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Fit states `x` (m, n) and their successors `y` (m, n)."""
        observed = Observed.of_pairs(x, y, inputs, self.device, device)
        with self._labelled_by(x, inputs), fitting(observed.snapshots.device):
            self.fit_observed(observed)
            self.record_misses(observed)
        return self

    def fit_observed(self, observed: Observed) -> None:
        """Each stage fits what the stages before it give; the operator fits what the last gives."""
        with restored_on_failure(self):
            self._reassemble()
            before = encoded = observed._replace(inputs=None, past=0)
            for stage in self.stages:
                with evaluating(stage):
                    before, encoded = encoded, stage.fit_encode(encoded)
            encoded = self._with_inputs(encoded, observed)
            with evaluating(self.stages):
                readout = self._fit_operator(before, encoded)
            states = observed.snapshots
            controls = 0 if observed.inputs is None else observed.inputs.shape[1]
            self.mark_fitted(states.features, controls, states.dtype, states.device)
            self._store(**dict(zip(("readout", "_feedthrough"), readout, strict=False)))

    def mark_fitted(
        self, features: int, controls: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        """Say that the stages and the operator are ready, as after they were trained."""
        like = torch.empty(0, features, controls, dtype=dtype, device=device)
        self._store(_like=like, readout=like.flatten(), _feedthrough=like.flatten())
        self._mark_current()

    def encode(self, states: Array) -> Tensor:
        """The operator's coordinates: (..., T, n) → (..., T − context + 1, m).

        An operator over a horizon stacks its own delays, so those rows remain.
        """
        states = self._states_in(states, "states")
        self._window(states)
        with evaluating(self.stages):
            return self._encode(self._usable(states, "states"), self.stages, checked=True)

    def decode(self, z: Array) -> Tensor:
        """The newest state that coordinates stand for: (..., m) → (..., n)."""
        self._require_fit()
        z, m = as_tensor(z, "z", self.device), self.operator.features
        if z.shape[-1:] != (m,):
            raise ValueError(f"expected z of shape (..., {m}), got {tuple(z.shape)}")
        with evaluating(self.stages):
            states = self._decode(self._usable(z, "z"), self.stages)
        return states if self._like.is_complex() else states.real

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        memory.ensure_forecast(window, steps, 3 * self.features if self.stages else 0)
        dynamics, decoders = self._dynamics()
        if u is not None and not isinstance(dynamics, AffineMap):
            if u.shape[-2] != self.context - 1 + steps:
                raise ValueError("this model needs the past inputs too: use forecast()")
            u = windows(u, self._lags)
        with evaluating(self.stages):
            if self.relift:
                return self._relifted(window, steps, u, dynamics, decoders)
            encoded = self._encode(window, self.stages, checked=True)
            return self._decode(dynamics.rollout(encoded, steps, u), decoders, window)

    def renewed_rows(self, window: Tensor, u: Tensor | None) -> Tensor:
        """An operator of low rank renews all its delays. With a mere shift, it may be unstable."""
        outer, delays = _without_last_delays(self.stages)
        is_linear = all(stage.linear and stage.context == 1 for stage in outer)
        is_one_step = isinstance(self.operator, LowRankDMD) and not self.relift
        if not (is_linear and is_one_step and 1 < delays == self._lags):
            return super().renewed_rows(window, u)
        stacked = self.operator.affine_map().rollout(self._encode(window, self.stages), 1, u)
        return self._decode(stacked[..., 0, :].unflatten(-1, (delays, -1)), outer, window)

    def rollout_at(self, window: Tensor, asked: list[Any]) -> Tensor:
        if self.relift:
            return super().rollout_at(window, asked)
        dynamics, decoders = self._dynamics()
        with evaluating(self.stages):
            encoded = self._encode(window, self.stages, checked=True)
            return self._decode(dynamics.rollout_at(encoded, asked), decoders, window)

    def spectrum(self) -> Spectrum:
        """Modes are states, (n, r). Left modes are in the operator's coordinates."""
        self._require_fit()
        if self.is_stale:
            warn(
                "the networks have changed since the operator was fitted, so this spectrum is that "
                "of their earlier weights. Call fit() on your data to renew it"
            )
        chain = frozen(self).eval()
        dynamics, decoders = self._dynamics(chain.stages)

        return MappedSpectrum(
            dynamics.spectrum(),
            lambda x0: chain.operator.x0_of(chain.encode(chain.window_of(x0))),
            partial(decoded_directions, decoders if self._maps_modes() else []),
        )

    def take_verdict(self, verdict: Verdict) -> None:
        self.operator.take_verdict(verdict)

    def eigenfunctions(self, x: Array) -> Tensor:
        """The Koopman eigenfunctions at any states: (..., n) → (..., r), in spectrum order."""
        return self.spectrum().amplitudes(self._states_in(x, "x"))

    def keep(self, index: Array) -> Self:
        """A model of some modes, which does not re-lift. See `LowRankDMD.keep`."""
        self._require_fit()
        other, state = frozen(self), {}
        if len(self.readout):
            chosen = project(self.operator.affine_map(), self.operator.fitted_start, index)
            other.operator = self.operator.with_factors(chosen.buffers)
            readout = self.readout.to(chosen.frame.dtype) @ chosen.frame
            state = {"readout": readout, "_feedthrough": readout @ chosen.gains}
        else:
            other.operator = self.operator.keep(index)
        for name, value in state.items():
            setattr(other, name, value.to(self.readout.dtype))
        other.relift, other.variation = False, Variation()
        return other

    def describe(self) -> dict[str, Any]:
        self._require_fit()
        learned = next(self.parameters(), None) is not None
        ours = {"model": type(self).__name__, "delays": self.context, "learned": learned}
        return self.operator.describe() | ours | rows_held_by(self)

    def arguments(self) -> dict[str, Any]:
        if not self._arguments:
            return {"*": list(self.stages), "operator": self.operator, "relift": self.relift}
        settings = super().arguments()
        return settings | self._assembled_with if self.fitted else settings

    def check_shapes(self) -> None:
        if len(self.readout) and self.readout.shape[1:] != (len(self.S),):
            raise ValueError("the shapes of S and of the map back to states do not match")

    @property
    def _lags(self) -> int:
        """How many consecutive states the stages turn into one row."""
        return 1 + sum(stage.context - 1 for stage in self.stages)

    def _trained_parts(self) -> nn.Module:
        return self.stages

    def _maps_modes(self) -> bool:
        return True

    def _assemble(self, stages: Sequence[Stage], operator: Forecaster) -> None:
        if strays := [stage for stage in stages if not isinstance(stage, Stage)]:
            raise ValueError(
                f"expected each stage to be a stages.Stage, got {strays[0]!r}. Wrap a function or "
                "a module in stages.Lift, and give the operator as operator="
            )
        if not isinstance(operator, Forecaster):
            raise ValueError(f"expected operator to be a LowRankDMD or DelayDMD, got {operator!r}")
        if self.relift and getattr(operator, "max_radius", None) is not None:
            raise ValueError(
                "max_radius cannot bound a re-lifted forecast, which follows no eigenvalues"
            )
        self.stages, self.operator = nn.ModuleList(stages), operator
        self._assembled_with = {name: getattr(self, name, None) for name in self._structure}

    def _reassemble(self) -> None:
        """Take up settings that were changed since construction."""
        self._assemble(self.stages, self.operator)

    def _with_inputs(self, encoded: Observed, observed: Observed) -> Observed:
        """Stages that stack states need the inputs between those states too."""
        inputs, lags = observed.inputs, self._lags
        if inputs is None or lags == 1:
            return encoded._replace(inputs=inputs)
        size = 4 * lags * inputs.numel() * inputs.element_size()
        memory.ensure(size, "Stacking the past inputs", "Use fewer delays.", inputs.device)
        stacked = torch.cat([windows(run, lags) for run in observed.input_runs() or []])
        return encoded._replace(inputs=stacked, past=(lags - 1) * inputs.shape[1])

    def _fit_operator(self, before: Observed, encoded: Observed) -> Sequence[Tensor]:
        """`before` is what the last stage took. Gives the readout and feedthrough, if any."""
        operator, last = self.operator, self.stages[-1] if self.stages else None
        if isinstance(last, Lift) and not last.comparable:
            encoded = lifted.balanced(encoded, operator.rank, operator.ridge)
        plain = isinstance(operator, LowRankDMD) and not operator.center
        if plain and last is not None and not last.has_decoder and last.context == 1:
            width = before.snapshots.features // _without_last_delays(self.stages[:-1])[1]
            return lifted.fit_with_readout(operator, encoded, before.snapshots, width, self.relift)
        operator.fit_observed(encoded)
        return ()

    def _dynamics(self, stages: Any = None) -> tuple[Any, list[Stage]]:
        """What rolls out, and the stages that are left to decode its output.

        A one-step operator gives only the newest of stacked states, and can give it by the readout.
        """
        stages = list(self.stages if stages is None else stages)
        if not isinstance(self.operator, LowRankDMD):
            return self.operator, stages
        dynamics = self.operator.affine_map()
        if len(self.readout):
            dynamics.output = Output(self.readout, self._feedthrough, dynamics.mean)
            return dynamics, _without_last_delays(stages[:-1])[0]
        stages, stacked = _without_last_delays(stages)
        newest = len(dynamics.R) - len(dynamics.R) // stacked
        dynamics.output = Output(*(part[newest:] for part in dynamics.output))
        return dynamics, stages

    def _encode(self, rows: Tensor, stages: Sequence[Stage], checked: bool = False) -> Tensor:
        rows = rows.to(working_dtype(rows.dtype, self._like.real.dtype))
        for stage in stages:
            rows = stage.encode(rows)
            if checked and not stage.linear:
                require_finite(rows, f"the output of {type(stage).__name__}")
        return rows

    def _decode(self, rows: Tensor, stages: Sequence[Stage], like: Tensor | None = None) -> Tensor:
        """`like` is what the forecast started from. It sets the type after a nonlinear stage."""
        for stage in reversed(stages):
            rows = stage.decode(rows)
        if like is None or all(stage.linear for stage in self.stages):
            return rows
        dtype = working_dtype(like.dtype, self._like.dtype)
        # Complex features of real states still forecast real states.
        return (rows if dtype.is_complex else rows.real).to(dtype)

    def _relifted(
        self, window: Tensor, steps: int, u: Tensor | None, dynamics: Any, decoders: list[Stage]
    ) -> Tensor:
        # Going back through the leading linear stages would change nothing.
        outer = list(takewhile(lambda stage: stage.linear and stage.context == 1, decoders))
        encoders, decoders = list(self.stages)[len(outer) :], decoders[len(outer) :]
        start, one_step = self._encode(window, outer), isinstance(dynamics, AffineMap)
        first = self._encode(start, encoders, checked=True)
        if u is not None and one_step:
            u = dynamics.stacked_inputs(first[..., 0, :], steps, u)

        def block(past: Tensor, done: int) -> Tensor:
            encoded = self._encode(past, encoders) if done else first
            with no_autocast(past.device):
                if one_step:
                    ahead = dynamics.step(encoded, None if u is None else u[..., done, None, :])
                else:
                    count = min(dynamics.horizon, steps - done)
                    ahead = dynamics.rollout(
                        encoded, count, _rows(u, done, dynamics.context, count)
                    )
            return self._decode(ahead, decoders, start)

        return self._decode(feed_back(start, steps, block), outer, window)


def decoded_directions(stages: Sequence[Stage], directions: Tensor) -> Tensor:
    """Rows such as modes, taken back through these stages."""
    for stage in reversed(stages):
        directions = stage.decode_directions(directions)
    return directions


def _rows(u: Tensor | None, done: int, context: int, steps: int) -> Tensor | None:
    return None if u is None else u[..., done : done + context - 1 + steps, :]


def _without_last_delays(stages: Sequence[Stage]) -> tuple[list[Stage], int]:
    """The stages before any closing `Delays`, and how many of their rows those stack."""
    last = list(takewhile(lambda stage: isinstance(stage, Delays), reversed(stages)))
    return list(stages)[: len(stages) - len(last)], math.prod(stage.context for stage in last)
