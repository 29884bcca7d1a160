"""The controls of a learned model: its inputs, and then its parameters."""

from typing import ClassVar

import torch
from torch import Tensor

from torchdmd._support.errors import warn
from torchdmd._support.module import Model
from torchdmd._support.tensors import Array, as_tensor, has_values, require_finite
from torchdmd.learned.history import warn_of_strong_inputs
from torchdmd.linalg.spread import Spread

BUFFERS = ("mean", "unit", "known", "parameter", "input_range")
_RANGE_SLACK = 1e-6  # of a parameter's spread, by which it may pass the training range unremarked


class Forcing(Model):
    """Until `fix` has given the parameters, they count as further columns of the inputs."""

    mean: Tensor
    unit: Tensor
    known: Tensor  # the parameters of the training runs, (N, p)
    parameter: Tensor  # the one that is fixed; otherwise empty
    input_range: Tensor  # the least and the largest in training, (2, inputs), if they are known
    _exact: ClassVar[tuple[str, ...]] = BUFFERS

    def __init__(self) -> None:
        super().__init__()
        self._declare(*self._exact)

    @property
    def parameter_count(self) -> int:
        return self.known.shape[-1]

    @property
    def input_count(self) -> int:
        return self.mean.shape[0] - self.parameter_count

    @property
    def input_shape(self) -> list[int]:
        """Of the inputs of one step, as users give them."""
        return [self.input_count]

    @property
    def input_columns(self) -> int:
        """How many of those values count."""
        return self.input_count

    @property
    def open_parameters(self) -> int:
        """How many a forecast must still be given."""
        return 0 if self.parameter.numel() else self.parameter_count

    def adopt(self, spread: Spread, known: Tensor, input_range: Tensor) -> None:
        """`spread` is that of all controls in the training data."""
        unit = spread.deviation(torch.float32)
        self._store(mean=spread.mean, unit=unit, known=known, input_range=input_range)

    def fix(self, parameter: Array | float) -> None:
        """A number, (p,) or a batch (..., p). It keeps any gradients."""
        count, device = self.parameter_count, self.mean.device
        if not count:
            raise ValueError("this model has no parameters: give learn() parameters=")
        point = torch.atleast_1d(as_tensor(parameter, "parameter", device)).to(device)
        if point.shape[-1] != count or point.is_complex() or not point.numel():
            raise ValueError(
                f"expected a parameter of {count} real number(s), got shape {tuple(point.shape)}"
            )
        require_finite(point, "parameter")
        self._warn_of_extrapolation(point.detach().reshape(-1, count))
        self.parameter = point.double()

    def flat(self, inputs: Tensor) -> Tensor:
        """(..., *input_shape) → (..., input_columns). Any other shape stays as it is."""
        return inputs

    def scaled(self, u: Tensor | None, rows: int) -> Tensor:
        """(..., rows, c + p), scaled. Where `u` runs out, its last row stays, or the means."""
        if u is None or not u.shape[-2]:
            scaled = self.mean.new_zeros(rows, self.input_count + self.open_parameters)
        else:
            scaled = self._scaled(u)
        scaled = held_up_to(scaled, rows)
        if not self.parameter.numel():
            return scaled
        fixed = self._scaled(self.parameter, first=self.input_count)[..., None, :]
        batch = torch.broadcast_shapes(scaled.shape[:-1], fixed.shape[:-1])
        return torch.cat([scaled.expand(*batch, -1), fixed.expand(*batch, -1)], -1)

    def held(self) -> Tensor:
        """In standard units: the mean of any fixed parameters, and else 0."""
        return self.scaled(None, 1).detach().flatten(0, -2).mean(0)

    def warn_of_strong_inputs(self, u: Tensor) -> None:
        bounds = self.input_range
        if bounds.numel() and u.is_floating_point() and has_values(u):
            warn_of_strong_inputs(u.detach()[..., : bounds.shape[1]], bounds)

    def _warn_of_extrapolation(self, values: Tensor) -> None:
        low, high = self.known.aminmax(dim=0)
        slack = _RANGE_SLACK * self.unit[self.input_count :]
        outside = ((values < low - slack) | (values > high + slack)).any(1)
        if outside.any():
            warn(
                f"the parameter {values[outside][0].tolist()} lies outside the training range, "
                f"{low.tolist()} to {high.tolist()}, so the model is extrapolated"
            )

    def _scaled(self, values: Tensor, first: int = 0) -> Tensor:
        """Controls from column `first` on, in standard units."""
        mean, unit = self.mean, self.unit
        if values.shape[-1] < mean.shape[0]:
            columns = slice(first, first + values.shape[-1])
            mean, unit = mean[columns], unit[columns]
        return (values - mean) / unit


def held_up_to(u: Tensor, rows: int) -> Tensor:
    """With its last row repeated, until it has so many."""
    missing = rows - u.shape[-2]
    if not missing:
        return u
    return torch.cat([u, u[..., -1:, :].expand(*u.shape[:-2], missing, -1)], -2)
