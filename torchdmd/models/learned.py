"""What `learn` returns: a chain whose last stage was trained."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchdmd._support import memory
from torchdmd._support.errors import warn
from torchdmd._support.module import evaluating, frozen, restored_on_failure
from torchdmd._support.tensors import as_tensor, fitting, require_finite, working_dtype
from torchdmd.linalg.delays import windows
from torchdmd.linalg.ridge import NormalEquations
from torchdmd.linalg.snapshots import Snapshots
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.chain import Chain
from torchdmd.operators.forecaster import Forecaster
from torchdmd.spectrum import MappedSpectrum, Spectrum
from torchdmd.stages import Stage
from torchdmd.stages.observed import Observed
from torchdmd.stages.shifts import shifted

_BLOCK = 8192


class ValidatedChain(Calibrated, Chain, name="ValidatedChain"):
    """`findings` are the plain values of its validation, for `describe` and `summary`."""

    _exact: ClassVar[tuple[str, ...]] = ("spread", "quantiles")

    def __init__(
        self, *stages: Stage, operator: Forecaster, shape: Any = None, findings: Any = None
    ) -> None:
        super().__init__(*stages, operator=operator)
        self.shape, self.findings = shape, dict(findings or {})
        self._declare("spread", "quantiles")

    def arguments(self) -> dict[str, Any]:
        facts = {"shape": self.shape, "findings": list(self.findings.items())}
        return {"*": list(self.stages), "operator": self.operator, **facts}

    def describe(self) -> dict[str, Any]:
        """Also the validation's "scores"; and after training, its "curve" of steps and errors."""
        return (
            super().describe() | self.findings | {"scores": dict(self.findings.get("scores", ()))}
        )

    def summary(self) -> str:
        return self.findings.get("summary", "")


class Rows(NamedTuple):
    """Training data as the networks take it, with a row for the end of each window."""

    views: Tensor
    targets: Tensor  # what the decoder is to give
    controls: Tensor  # the scaled inputs that act on the next step, and the parameters
    remaining: Tensor  # how many rows follow in the same run


class LearnedModel(ValidatedChain, name="LearnedModel"):
    """Scale, perhaps POD, and an autoencoder, around the closed-form fit on a trained dictionary.

    Until `model(parameter)` has fixed them, parameters count as further columns of the inputs.
    """

    control_mean: Tensor  # of the inputs, then of the parameters
    control_unit: Tensor
    known: Tensor  # the parameters of the training runs, (N, p)
    parameter: Tensor  # the one that `model` fixed; otherwise empty
    _modes: Tensor  # the least-squares map from ψ to what the decoder gives
    _exact = (
        "spread",
        "quantiles",
        "control_mean",
        "control_unit",
        "known",
        "parameter",
        "_modes",
    )
    _waits_for_checks = False  # Its forecasts are bounded, so only NaN in gives NaN out.
    relift: Any = property(
        lambda self: self.operator.relift, lambda self, value: self._set_relift(value)
    )

    def __init__(
        self,
        *stages: Stage,
        sensors: list[int] | None = None,
        shift_axes: Sequence[int] = (),
        **rest: Any,
    ) -> None:
        super().__init__(*stages, **rest)
        self.sensors, self.shift_axes = sensors, list(shift_axes)
        self._declare(*self._exact[2:])

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"sensors": self.sensors, "shift_axes": self.shift_axes}

    @property
    def controls(self) -> int:
        return self._like.shape[2] - (self.known.shape[1] if self.parameter.numel() else 0)

    def model(self, parameter: Any) -> Self:
        """The model at a parameter, a number or (p,), with its own spectrum and with gradients.

        A batch (..., p) broadcasts with that of the histories. The spectrum is then of its mean.
        """
        if not (count := self.known.shape[1]):
            raise ValueError("this model has no parameters: give learn() parameters=")
        point = torch.atleast_1d(as_tensor(parameter, "parameter", self.device)).to(self.device)
        if point.shape[-1] != count or point.is_complex() or not point.numel():
            raise ValueError(
                f"expected a parameter of {count} real number(s), got shape {tuple(point.shape)}"
            )
        require_finite(point, "parameter")
        low, high = self.known.aminmax(dim=0)
        slack, values = 1e-6 * self.control_unit[-count:], point.detach().reshape(-1, count)
        if (outside := ((values < low - slack) | (values > high + slack)).any(1)).any():
            warn(
                f"the parameter {values[outside][0].tolist()} lies outside the training range, "
                f"{low.tolist()} to {high.tolist()}, so the model is extrapolated"
            )
        other = frozen(self)
        with fitting(self.device):
            other.operator = self.operator.holding(self._scaled(values.mean(0), -count))
        other.parameter = point.double()
        return other

    def estimate(self, history: Any, inputs: Any = None) -> Tensor:
        """The whole state at the end of `history`, (..., n). `inputs` start where that does."""
        history, grid = self._flat(history)
        window, length = self._window(history), history.shape[-2]
        if self.context == 1 and inputs is None and self.controls == self._inputs:
            u = window.new_zeros(0, self.controls) if self.controls else None
        else:
            rows = length - (self.controls == self._inputs)  # Parameters need a row of their own.
            u = self._rows_of_inputs(inputs, rows, window, start=length - self.context)
        with evaluating(self):
            z = self._latent(window, self._controls(u, self.context))
            return self._states(z, window)[..., 0, :].unflatten(-1, grid)

    def encode(self, states: Any) -> Tensor:
        """z, (..., T − context + 1, m). Inputs are taken to have stood at their means."""
        states = self._flat(states)[0]
        self._window(states)
        with evaluating(self):
            return self._latent(
                self._usable(states, "states"), self._controls(None, states.shape[-2])
            )

    def decode(self, z: Any) -> Tensor:
        z = as_tensor(z, "z", self.device)
        if z.shape[-1:] != (self.operator.features,):
            raise ValueError(
                f"expected z of shape (..., {self.operator.features}), got {tuple(z.shape)}"
            )
        return self._states(self._usable(z, "z"), self._like)

    def rollout(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        memory.ensure_forecast(window[..., 0, :], steps, 3 * self.features + 1000)
        controls = self._controls(u, self.context - 1 + steps)
        with evaluating(self.stages[-1].encoder):
            z = self._latent(window, controls[..., : self.context, :])
        ahead = controls[..., self.context - 1 :, :]
        return self._states(self.operator.rollout(z, steps, ahead), window)

    def rollout_at(self, window: Tensor, asked: list[Any]) -> Tensor:
        return Forecaster.rollout_at(self, window, asked)

    def spectrum(self) -> Spectrum:
        """That of the linear fit on ψ. Modes are the states that best follow its eigenfunctions."""
        model = frozen(self)

        def features(x0: Any) -> Tensor:
            z = model.encode(x0)[..., -1, :]
            held = self._controls(None, 1)[..., 0, :]
            return model.operator.lift(z, held.to(z.dtype)).detach()

        def to_states(directions: Tensor) -> Tensor:
            for stage in reversed(model.stages[:-1]):
                directions = stage.decode_directions(directions)
            return directions

        return MappedSpectrum(self.operator.spectrum(self._modes.mT), features, to_states)

    def keep(self, index: Any) -> Self:
        raise ValueError("a learned model decodes by a network, so its forecast is no sum of modes")

    def fit_observed(self, observed: Observed) -> None:
        """Repeat the closed-form fits on other data. The networks and the intervals stay."""
        found = (
            observed.snapshots.features,
            observed.controls,
            observed.snapshots.dtype.is_complex,
        )
        if found != (self.features, self.controls, False) or observed.snapshots.lengths is None:
            raise ValueError(
                f"expected real trajectories of {self.features} features and {self.controls} "
                f"inputs, got {found[0]} and {found[1]}"
            )
        with restored_on_failure(self):
            self.solve(self.rows(observed.snapshots, observed.input_runs()))

    def scale_controls(self, mean: Tensor, unit: Tensor, known: Tensor) -> None:
        self._store(control_mean=mean, control_unit=unit, known=known)

    def rows(self, states: Snapshots, inputs: list[Tensor] | None, shifts: bool = True) -> Rows:
        """Encode runs as far as the networks. `inputs` have a row for each step."""
        parts, lengths = [], list(states.lengths or [])
        for copy in shifted(states, self.shape, self.shift_axes if shifts else []):
            blocks = [(self._reduced(x), self._sensed(x)) for _, x in copy.row_blocks("Reducing")]
            targets, sensed = (torch.cat(each).split(lengths) for each in zip(*blocks, strict=True))
            require_finite(torch.cat(targets), "the snapshots")
            for index, length in enumerate(lengths):
                if length >= self.context:
                    controls = self._controls(inputs[index] if inputs else None, length)
                    seen = sensed[index] if self.sensors else targets[index]
                    views = self.stages[-1].view(seen, self._conditions(controls))
                    later = slice(self.context - 1, None)
                    remaining = torch.arange(len(views) - 1, -1, -1, device=views.device)
                    parts.append(
                        (
                            views,
                            targets[index][later].to(views),
                            controls[later].to(views),
                            remaining,
                        )
                    )
        if not any(len(part[0]) > 1 for part in parts):
            raise ValueError(f"expected a trajectory of more than {self.context} snapshots")
        return Rows(*map(torch.cat, zip(*parts, strict=True)))

    @torch.no_grad()
    def solve(self, rows: Rows, most: int | None = None) -> None:
        """The closed-form fits for the present networks, on up to `most` evenly spread pairs."""
        coder, operator = self.stages[-1], self.operator
        starts = rows.remaining.nonzero()[:, 0]
        if most is not None and len(starts) > most:  # Golden spacing keeps in step with no run.
            places = (
                torch.arange(most, dtype=torch.float64, device=starts.device) * (5**0.5 - 1) / 2
            )
            starts = starts[(places % 1 * len(starts)).long()]
        both = torch.cat([starts, starts + 1])
        with evaluating(self):
            z = coder.standardise_on(rows.views[some] for some in both.split(_BLOCK))
        require_finite(z, "the latent states")

        def blocks(*parts: Tensor) -> Iterator[Any]:
            return zip(*(part.split(_BLOCK) for part in parts), strict=True)

        before, after = z.chunk(2)
        controls = rows.controls[starts]
        operator.solve(blocks(before, controls, after))
        coder.solve((some, rows.targets[index]) for some, index in blocks(z, both))
        lifted = (
            (operator.lift(a, u), rows.targets[i]) for a, u, i in blocks(before, controls, starts)
        )
        self._store(_modes=NormalEquations.of_blocks(lifted).solve())

    def _set_relift(self, value: bool) -> None:
        if "operator" in self._modules:
            if not value and self._inputs:
                raise ValueError("inputs act through the dictionary, so this model must lift again")
            self.operator.relift = bool(value)

    def _assemble(self, stages: Sequence[Stage], operator: Forecaster) -> None:
        self.stages, self.operator = torch.nn.ModuleList(stages), operator

    @property
    def _inputs(self) -> int:
        """How many of the controls change with time."""
        return self._like.shape[2] - self.known.shape[1]

    def _window(self, history: Tensor) -> Tensor:
        if not self.sensors or history.shape[-1:] == (self.features,) != (len(self.sensors),):
            return super()._window(history)
        if (
            history.ndim < 2
            or history.shape[-1] != len(self.sensors)
            or history.shape[-2] < self.context
        ):
            raise ValueError(
                f"expected history of shape (..., T, {len(self.sensors)}), from the sensors "
                f"{self.sensors}, with T of at least {self.context}; got {tuple(history.shape)}"
            )
        return self._usable(history[..., -self.context :, :], "history")

    def window_of(self, x0: Any, name: str = "x0") -> Tensor:
        return self._window(as_tensor(x0, name, self.device))

    def _rows_of_inputs(self, inputs: Any, *rest: Any, **more: Any) -> Tensor | None:
        try:
            return super()._rows_of_inputs(inputs, *rest, **more)
        except ValueError as error:
            if self.controls == self._inputs:
                raise
            raise ValueError(
                "this model has parameters: choose their value first, with model.model(parameter)"
            ) from error

    def _scaled(self, values: Tensor, first: int = 0) -> Tensor:
        columns = slice(first, first + values.shape[-1] or None)
        return (values - self.control_mean[columns]) / self.control_unit[columns]

    def _controls(self, u: Tensor | None, rows: int) -> Tensor:
        """(..., rows, c + p), scaled. Where `u` runs out, its last row stays, or the means."""
        scaled = self.control_mean.new_zeros(rows, self.controls)
        if u is not None and u.shape[-2]:
            scaled = self._scaled(u)
            scaled = torch.cat([scaled, *[scaled[..., -1:, :]] * (rows - u.shape[-2])], -2)
        if not self.parameter.numel():
            return scaled
        fixed = self._scaled(self.parameter, self.controls)[..., None, :]
        batch = torch.broadcast_shapes(scaled.shape[:-1], fixed.shape[:-1])
        return torch.cat([scaled.expand(*batch, -1), fixed.expand(*batch, -1)], -1)

    def _conditions(self, controls: Tensor) -> Tensor:
        """For each window: the inputs that acted within it, and the parameters."""
        inputs, parameters = controls.tensor_split([self._inputs], -1)
        parameters = parameters[..., self.context - 1 :, :]
        if not self._inputs or self.context == 1:
            return parameters
        return torch.cat([windows(inputs[..., :-1, :], self.context - 1), parameters], -1)

    def _reduced(self, states: Tensor) -> Tensor:
        return self._encode(states, self.stages[:-1])

    def _sensed(self, states: Tensor) -> Tensor:
        """The sensors' columns in standard units, from whole states or from those columns."""
        scale, columns = self.stages[0], self.sensors or []
        seen = states if states.shape[-1] == len(columns) else states[..., columns]
        return (seen - scale.mean[columns]) / scale.unit[columns]

    def _latent(self, states: Tensor, controls: Tensor) -> Tensor:
        seen = self._sensed(states) if self.sensors else self._reduced(states)
        return self.stages[-1].encode(seen, self._conditions(controls))

    def _states(self, z: Tensor, like: Tensor) -> Tensor:
        if like.is_complex():
            raise ValueError(
                "this model was trained on real data, and cannot continue complex data"
            )
        dtype = working_dtype(like.dtype, self._like.dtype)
        return self._decode(self.stages[-1].decode(z).to(dtype), self.stages[:-1])
