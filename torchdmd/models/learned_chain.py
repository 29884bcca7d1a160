"""What both kinds of learned model share: their controls, their mask, and fitting again."""

from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdmd._support.errors import warn
from torchdmd._support.module import frozen, restored_on_failure
from torchdmd._support.tensors import (
    Array,
    as_tensor,
    fitting,
    has_values,
    holds_nan_or_inf,
    require_finite,
    working_dtype,
)
from torchdmd.linalg.spread import Spread
from torchdmd.models.history import warn_if_unfamiliar, warn_of_strong_inputs, with_holes_filled
from torchdmd.models.validated import ValidatedChain
from torchdmd.operators.forecaster import Forecaster
from torchdmd.operators.learned_operator import LearnedOperator
from torchdmd.operators.series import Series
from torchdmd.spectrum import standing
from torchdmd.stages import Stage
from torchdmd.stages.observed import Observed

_RANGE_SLACK = 1e-6  # of a parameter's spread, by which it may pass the training range unremarked


def _when_due(name: str) -> Any:
    return property(lambda self: getattr(self.current_operator(), name))


class LearnedChain(ValidatedChain):
    """Stages around the closed-form fit on a trained dictionary.

    The controls are the inputs and then the parameters. Until `model(parameter)` has fixed them,
    parameters count as further columns of the inputs.
    """

    operator: LearnedOperator
    control_mean: Tensor  # of the inputs, then of the parameters
    control_unit: Tensor
    known: Tensor  # the parameters of the training runs, (N, p)
    parameter: Tensor  # the one that `model` fixed; otherwise empty
    kept: Tensor  # which cells of a whole state are features; empty if all are
    _familiar: Tensor  # see `familiar_range`; empty in files of format 3
    _input_range: Tensor  # the least and the largest in training, (2, inputs); empty there too
    _exact: ClassVar[tuple[str, ...]] = (
        "spread",
        "quantiles",
        "control_mean",
        "control_unit",
        "known",
        "parameter",
        "kept",
        "_familiar",
        "_input_range",
    )
    R, S, L = map(_when_due, ("R", "S", "L"))
    squared_error = _when_due("squared_error")
    squared_error_by_rank = _when_due("squared_error_by_rank")

    def __init__(self, *stages: Stage, **rest: Any) -> None:
        super().__init__(*stages, **rest)
        self._declare("control_mean", "control_unit", "known", "parameter", "kept")
        self._declare("_familiar", "_input_range")

    @property
    def relift(self) -> bool:
        """Whether a forecast lifts the latent state again at each step."""
        return self.operator.relift

    @relift.setter
    def relift(self, value: bool) -> None:
        if "operator" not in self._modules:  # A chain sets its own default before it has one.
            return
        if not value and self._inputs:
            raise ValueError("inputs act through the dictionary, so this model must lift again")
        self.operator.relift = bool(value)

    @property
    def controls(self) -> int:
        if self.parameter.numel():
            return self._inputs
        return self._like.shape[2]

    @property
    def mask(self) -> Tensor | None:
        return self.kept if self.kept.numel() else None

    def model(self, parameter: Array | float) -> Self:
        """The model at a parameter, a number or (p,), with its own spectrum and with gradients.

        A batch (..., p) broadcasts with that of the histories. The spectrum is then of its mean.
        """
        count = self.known.shape[1]
        if not count:
            raise ValueError("this model has no parameters: give learn() parameters=")
        point = torch.atleast_1d(as_tensor(parameter, "parameter", self.device)).to(self.device)
        if point.shape[-1] != count or point.is_complex() or not point.numel():
            raise ValueError(
                f"expected a parameter of {count} real number(s), got shape {tuple(point.shape)}"
            )
        require_finite(point, "parameter")
        self._warn_of_extrapolation(point.detach().reshape(-1, count))
        other = frozen(self)
        other.parameter = point.double()
        if self.operator.fitted_delays:
            other.operator.postpone_spectrum()  # A search over parameters should not wait for it.
        else:
            other._fit_as_in_format_3()  # noqa: SLF001
        return other

    def estimate(self, history: Array, inputs: Array | None = None) -> Tensor:
        """The whole state at the end of `history`, (..., n). `inputs` start where that does."""
        raise NotImplementedError

    def current_operator(self) -> LearnedOperator:
        """With its spectrum, if that was postponed."""
        operator = self.operator
        if operator.due_series is not None:
            with fitting(self.device):
                operator.fit_spectrum(operator.due_series)
        elif operator.spectrum_is_due:
            self._fit_spectrum_at_held_controls()
        return operator

    def describe(self) -> dict[str, Any]:
        self.current_operator()
        return super().describe()

    def spectrum_in_words(self) -> str:
        if not self.operator.fitted or not self.operator.fitted_delays or self.is_stale:
            return ""
        spectrum = self.spectrum()
        return (
            f"The spectrum is of rank {len(spectrum)}, over {self.operator.fitted_delays} "
            f"delay(s) of the learned features. {standing(spectrum)}"
        )

    def rollout_at(self, window: Tensor, asked: list[Any]) -> Tensor:
        return Forecaster.rollout_at(self, window, asked)

    def keep(self, index: Any) -> Self:
        raise ValueError("a learned forecast goes through a network, so it is no sum of modes")

    def fit_observed(self, observed: Observed) -> None:
        """Repeat the closed-form fits on other data. The networks and the intervals stay."""
        self._require_like_its_data(observed)
        with restored_on_failure(self):
            self.solve_on(observed)

    def solve_on(self, observed: Observed) -> None:
        """The closed-form fits for the present networks."""
        self._solve_on(observed)
        self.current_operator()

    def scale_controls(self, spread: Spread, known: Tensor) -> None:
        """By their spread in the training data. `known` are the parameters of its runs."""
        unit = spread.deviation(torch.float32)
        self._store(control_mean=spread.mean, control_unit=unit, known=known)

    def scaled_controls(self, u: Tensor | None, rows: int) -> Tensor:
        """(..., rows, c + p), scaled. Where `u` runs out, its last row stays, or the means."""
        if u is None or not u.shape[-2]:
            scaled = self.control_mean.new_zeros(rows, self.controls)
        else:
            scaled = self._scaled(u)
        missing = rows - scaled.shape[-2]
        if missing:
            held = scaled[..., -1:, :].expand(*scaled.shape[:-2], missing, -1)
            scaled = torch.cat([scaled, held], -2)
        if not self.parameter.numel():
            return scaled
        fixed = self._scaled(self.parameter, first=self._inputs)[..., None, :]
        batch = torch.broadcast_shapes(scaled.shape[:-1], fixed.shape[:-1])
        return torch.cat([scaled.expand(*batch, -1), fixed.expand(*batch, -1)], -1)

    def leave_out_cells(self, kept: Tensor) -> None:
        """`kept` has the shape of a whole state, and is true where there is a feature."""
        self._store(kept=kept)

    def adopt_ranges(self, of_states: Tensor, of_inputs: Tensor) -> None:
        self._store(_familiar=of_states, _input_range=of_inputs)

    @property
    def fills_holes(self) -> bool:
        """A model from a file of format 3 does not."""
        return bool(self._familiar.numel())

    @property
    def earlier_rows(self) -> int:
        """So many before a window help to fill its holes."""
        return 1

    def mended(self, history: Tensor, rows: int) -> Tensor:
        if not self._may_look_at(history) or not holds_nan_or_inf(history[..., -rows:, :]):
            return history
        return with_holes_filled(history, rows, partial(self._filled, rows=rows))

    def warn_if_unfamiliar(self, history: Tensor) -> None:
        if self._may_look_at(history):
            window = history[..., -self.context :, :]
            warn_if_unfamiliar(window, self._familiar, self._columns_of(history))

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        bounds = self._input_range
        if bounds.numel() and u.is_floating_point() and has_values(u):
            warn_of_strong_inputs(u.detach()[..., : bounds.shape[1]], bounds)

    def window_of(self, x0: Array, name: str = "x0") -> Tensor:
        return self._window(self._states_in(x0, name))

    def _require_like_its_data(self, observed: Observed) -> None:
        if observed.snapshots.dtype.is_complex or observed.snapshots.lengths is None:
            raise ValueError("expected real trajectories, got complex ones or pairs")
        super()._require_like_its_data(observed)

    def _may_look_at(self, history: Tensor) -> bool:
        """Not in an export. A history of the wrong kind is left to later checks."""
        is_plain = history.device == self.device and not history.is_complex()
        if not (is_plain and self.fills_holes and history.ndim > 1 and has_values(history)):
            return False
        return history.shape[-1] == len(self._columns_of(history) or range(self.features))

    def _filled(self, history: Tensor, rows: int) -> Tensor:
        """At least the last `rows` of one history (T, n), with estimates for their NaN."""
        raise NotImplementedError

    def _warn_of_extrapolation(self, values: Tensor) -> None:
        low, high = self.known.aminmax(dim=0)
        slack = _RANGE_SLACK * self.control_unit[self._inputs :]
        outside = ((values < low - slack) | (values > high + slack)).any(1)
        if outside.any():
            warn(
                f"the parameter {values[outside][0].tolist()} lies outside the training range, "
                f"{low.tolist()} to {high.tolist()}, so the model is extrapolated"
            )

    def _solve_on(self, observed: Observed) -> None:
        """It may postpone the spectrum."""
        raise NotImplementedError

    def _free_response(self, held: Tensor) -> Series:
        raise NotImplementedError

    def _fit_as_in_format_3(self) -> None:
        raise NotImplementedError

    def _fit_spectrum_at_held_controls(self) -> None:
        """To the model's own steps, which need no data."""
        held = self._held_controls()
        with fitting(self.device):
            self.operator.fit_spectrum_at(held, self._free_response(held), self.is_stale)

    def _frozen_for_its_spectrum(self) -> Self:
        """A copy whose spectrum suits its present networks."""
        self._require_fit()
        self.current_operator()
        model = frozen(self).eval()
        if self.is_stale:
            warn(
                "the networks have changed since the closed-form fit, so this spectrum is "
                "estimated from the model's own steps. Call fit() on your data to repeat that fit"
            )
            if self.relift:  # Else its forecasts are still powers of the same operator.
                model._fit_spectrum_at_held_controls()  # noqa: SLF001
        return model

    def _held_controls(self) -> Tensor:
        """In standard units: the mean of any parameters that `model` fixed, and else 0."""
        return self.scaled_controls(None, 1).detach().flatten(0, -2).mean(0)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.parameter.numel():  # A training's checkpoints leave it due, and files do not.
            self.current_operator()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _answer_dtype(self, like: Tensor) -> torch.dtype:
        if like.is_complex():
            raise ValueError(
                "this model was trained on real data, and cannot continue complex data"
            )
        return working_dtype(like.dtype, self._like.dtype)

    def _trained_parts(self) -> nn.Module:
        return self

    @property
    def _inputs(self) -> int:
        """How many of the controls change with time."""
        return self._like.shape[2] - self.known.shape[1]

    @property
    def _parameters_are_open(self) -> bool:
        return self.controls > self._inputs

    def _rows_of_inputs(self, inputs: Any, *rest: Any, **more: Any) -> Tensor | None:
        try:
            return super()._rows_of_inputs(inputs, *rest, **more)
        except ValueError as error:
            if not self._parameters_are_open:
                raise
            raise ValueError(
                "this model has parameters: choose their value first, with model.model(parameter)"
            ) from error

    def _scaled(self, values: Tensor, first: int = 0) -> Tensor:
        """Controls from column `first` on, in standard units."""
        mean, unit = self.control_mean, self.control_unit
        if values.shape[-1] < mean.shape[0]:
            columns = slice(first, first + values.shape[-1])
            mean, unit = mean[columns], unit[columns]
        return (values - mean) / unit
