"""The stage that gives each feature a unit."""

from typing import Any

import torch
from torch import Tensor

from torchdmd._support.tensors import Array, as_tensor, working_dtype
from torchdmd.linalg.spread import Spread
from torchdmd.stages.observed import Observed
from torchdmd.stages.stage import Stage, fit_in_blocks, require_features


def check_scale(scale: Any) -> str | Tensor | None:
    expected = "expected scale to be None, 'std' or a positive, finite number for each feature"
    if scale is None or isinstance(scale, str):
        if scale not in (None, "std"):
            raise ValueError(f"{expected}, got {scale!r}")
        return scale
    unit = as_tensor(scale, "scale").detach()
    if unit.ndim != 1 or unit.is_complex():
        raise ValueError(f"{expected}, got shape {tuple(unit.shape)} and type {unit.dtype}")
    if bad := (~(unit.isfinite() & (unit > 0))).nonzero()[:1].tolist():
        raise ValueError(f"{expected}, got {unit[bad[0][0]].item()} for feature {bad[0][0]}")
    return unit.to("cpu", torch.float64, copy=True)


def weighed(states: Observed, scale: str | Tensor | None, spread: Spread | None = None) -> Observed:
    """With the unit that a `scale` setting asks for.

    `spread` is that of all the data, if these states are only a part of it.
    """
    snapshots = states.snapshots
    if scale is None:
        return states
    if isinstance(scale, str):
        return states._replace(unit=(spread or Spread.of(snapshots)).deviation(snapshots.dtype))
    if len(scale) != snapshots.features:
        raise ValueError(
            f"expected a scale for each of {snapshots.features} features, got {len(scale)}"
        )
    return states._replace(unit=scale.to(snapshots.device))


class Scale(Stage, name="Scale"):
    """Divide each feature by a unit.

    Args:
        scale: "std" for each feature's standard deviation, or a number for each.
        center: Subtract the mean first, in double precision. Linear dynamics then become affine,
            so give the operator `center=True`, or a dictionary with a constant.
        fixed: Once it is fitted, later fits leave it as it is. A network behind it needs that.
    """

    scale: Any
    unit: Tensor
    mean: Tensor  # empty without centring
    linear = True
    _arguments = ("scale", "center", "fixed")
    _exact = ("unit", "mean")
    fit = fit_in_blocks

    def __init__(
        self, scale: str | Array | None = "std", *, center: bool = False, fixed: bool = False
    ) -> None:
        super().__init__()
        if scale is None:
            raise ValueError("expected scale to be 'std' or a number for each feature, got None")
        vars(self)["scale"] = check_scale(scale)  # It is no buffer.
        self.center = bool(center)
        self.fixed = bool(fixed)
        self._declare(*self._exact)

    def fit_encode(self, observed: Observed) -> Observed:
        states = observed.snapshots
        if self.fixed and len(self.unit):
            require_features(self, len(self.unit), states)
        else:
            spread: Any = Spread.of(states) if self.center or isinstance(self.scale, str) else None
            unit: Any = weighed(observed, self.scale, spread).unit
            self.adopt(unit, spread.mean if self.center else unit[:0])
        return observed._replace(
            snapshots=states.standardised(self.unit, self.mean if self.center else None)
        )

    def adopt(self, unit: Tensor, mean: Tensor) -> None:
        """Take a scaling that was found elsewhere."""
        self._store(unit=unit, mean=mean)

    def encode_columns(self, x: Tensor, columns: list[int] | slice) -> Tensor:
        """`encode`, for rows that hold only these features."""
        shifted = x - self.mean[columns] if len(self.mean) else x
        return shifted / self.unit[columns]

    def encode(self, x: Tensor) -> Tensor:
        self._require_fit(self.unit)
        shifted = x - self.mean if len(self.mean) else x
        dtype = working_dtype(x.dtype, *[torch.cfloat] * shifted.is_complex())
        return (shifted / self.unit).to(dtype)

    def amplitudes(self, x: Tensor) -> Tensor:
        """The largest value of each state, in standard units."""
        return self.encode(x).abs().amax(-1)

    def decode(self, z: Tensor) -> Tensor:
        states = self.decode_directions(z)
        return states.add_(self.mean.to(states.dtype)) if len(self.mean) else states

    def decode_directions(self, z: Tensor) -> Tensor:
        self._require_fit(self.unit)
        return z * self.unit.to(z.real.dtype)
