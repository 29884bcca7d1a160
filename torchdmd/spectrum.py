"""Eigenvalues, modes and what follows from them (Algorithm 2)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdmd._support.errors import warn
from torchdmd._support.tensors import (
    as_tensor,
    no_autocast,
    require_finite,
    to_double,
    working_dtype,
)
from torchdmd.linalg.cutoffs import reciprocal, tolerance
from torchdmd.linalg.eigen import eig

__all__ = ["Spectrum"]

_STEADY = 1e-3  # An eigenvalue this close to 1 stands for a mean.
_TIED = 1e-12  # between the logarithms of two moduli


class Verdict(NamedTuple):
    """What held-out data said of each eigenvalue of a fit."""

    eigenvalues: Tensor
    confirmed: Tensor
    shares: Tensor  # of the variance. Both modes of a conjugate pair have the pair's.

    def as_table(self) -> Tensor:
        """For a state dict."""
        columns = (self.eigenvalues.real, self.eigenvalues.imag, self.confirmed, self.shares)
        return torch.stack([column.double() for column in columns], 1)

    @classmethod
    def of_table(cls, table: Tensor) -> "Verdict":
        real, imaginary, confirmed, shares = table.double().unbind(1)
        return cls(torch.complex(real, imaginary), confirmed > 0, shares)


class Spectrum:
    """The eigendecomposition of a fitted operator, by falling modulus. Get it from `spectrum()`.

    It carries no gradients. Modes are computed when they are first asked for.

    Attributes:
        eigenvalues: (r,).
        confirmed: For each, whether held-out data supports it; or None if none has judged them.
            The models of `learn`, `select` and `torchdmd fit` have been judged.

    >>> from torchdmd import LowRankDMD
    >>> decay = torch.exp(-0.3 * 0.1 * torch.arange(20.0))[:, None]
    >>> spectrum = LowRankDMD(dt=0.1).fit(decay).spectrum()
    >>> round(spectrum.growth_rate.item(), 4)
    -0.3
    """

    def __init__(
        self,
        R: Tensor,
        S: Tensor,
        L: Tensor,
        dt: float = 1.0,
        *,
        observe: Callable[[Tensor], Tensor] | None = None,
        readout: Tensor | None = None,
        generator: Tensor | None = None,
    ) -> None:
        self._R, self._L = R.detach(), L.detach()
        self._observe, self._readout = observe, readout
        self._dtype, self.is_real = working_dtype(S.dtype, torch.complex64), not R.is_complex()
        self.dt = dt
        self._values, self._rates, self._vectors = eigensystem(S, generator)
        self.eigenvalues: Tensor = self._values.to(self._dtype)
        self.confirmed: Tensor | None = None
        self._shares: Tensor | None = None

    def judged(self, verdict: Verdict | None) -> Self:
        """Take up a verdict on this fit. Rounding may have reordered its eigenvalues."""
        if verdict is None:
            return self
        values, confirmed, shares = (part.to(self._values.device) for part in verdict)
        if len(self):
            partners = (self._values[:, None] - values).abs().argmin(1)
            confirmed, shares = confirmed[partners], shares[partners]
        self.confirmed, self._shares = confirmed, shares
        return self

    @property
    def confirmed_share(self) -> float:
        """Of the variance, in the confirmed modes."""
        if self.confirmed is None or self._shares is None:
            return 0.0
        return float((self._shares * self.confirmed)[one_of_each_pair(self)].sum())

    def leading(self) -> list[int]:
        """An index for each conjugate pair: the confirmed first, by their share of variance."""
        indices = one_of_each_pair(self)
        if self.confirmed is None or self._shares is None:
            return indices
        confirmed, shares = self.confirmed.tolist(), self._shares.tolist()
        return sorted(indices, key=lambda index: (not confirmed[index], -shares[index]))

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __repr__(self) -> str:
        if self.confirmed is None:
            return f"Spectrum(dt={self.dt}, eigenvalues={self.eigenvalues})"
        confirmed, others = self.eigenvalues[self.confirmed], int((~self.confirmed).sum())
        return f"Spectrum(dt={self.dt}, confirmed={confirmed}, and {others} unconfirmed)"

    @property
    def frequency(self) -> Tensor:
        """Im log λ / (2π dt), in cycles per unit of time, (r,)."""
        return (self._rates.imag / (2 * math.pi * self.dt)).to(self._dtype.to_real())

    @property
    def growth_rate(self) -> Tensor:
        """Re log λ / dt, (r,). It is −inf for an eigenvalue of exactly zero."""
        return (self._rates.real / self.dt).to(self._dtype.to_real())

    @cached_property
    def modes(self) -> Tensor:
        """Right eigenvectors of unit norm, (n, r). Models with a dictionary map them to states."""
        return self.some_modes(slice(None))

    def some_modes(self, index: slice | list[int]) -> Tensor:
        """`modes[:, index]` without computing the others."""
        basis = self._R if self._readout is None else self._readout
        return _times(basis, self._vectors[:, index].to(self._dtype))

    @cached_property
    def _left_weights(self) -> tuple[Tensor, Tensor]:
        """Left modes as combinations of the columns of L and of conj(R)."""
        precision = tolerance(self._dtype)
        if not len(self):
            return self._vectors.to(self._dtype), self._vectors.to(self._dtype)
        if torch.linalg.svdvals(self._vectors)[-1] < 3 * math.sqrt(precision):
            warn(
                "the operator is defective or nearly so (a steady drift does this): left modes "
                "and amplitudes are unreliable. Eigenvalues and forecasts are not affected"
            )
        # Inverting the right eigenvectors pairs repeated eigenvalues rightly.
        inverse = torch.linalg.pinv(self._vectors, rtol=1e-15).mT
        # L loses the left vector of a zero eigenvalue; the dual vector in R's span stands in.
        nonzero = self._values.abs() > precision * self._values.abs().max()
        through_L = inverse * reciprocal(self._values, nonzero)
        return through_L.to(self._dtype), (inverse * ~nonzero).to(self._dtype)

    @cached_property
    def left_modes(self) -> Tensor:
        """Left eigenvectors, (n, r), scaled so that `left_modes.mT @ modes` is the identity."""
        through_L, through_R = self._left_weights
        left = _times(self._L, through_L)
        return left + _times(self._R.conj(), through_R) if through_R.any() else left

    def amplitudes(self, x0: Tensor) -> Tensor:
        """The weight of each mode in `x0`: (..., n) → (..., r).

        These are the Koopman eigenfunctions at `x0`. The forecast t steps later is
        `modes @ (amplitudes * eigenvalues**t)`, plus a centred model's `equilibrium`.
        """
        x0 = as_tensor(x0, "x0", self._L.device)
        if self._observe is not None:
            x0 = self._observe(x0)
        if x0.ndim == 0 or x0.shape[-1] != len(self._L):
            raise ValueError(f"expected x0 of shape (..., {len(self._L)}), got {tuple(x0.shape)}")
        require_finite(x0, "x0")
        through_L, through_R = self._left_weights
        dtype = working_dtype(x0.dtype, self._L.dtype)
        x0 = x0.to(dtype)
        with no_autocast(x0.device):
            result = _times(x0 @ self._L.to(dtype), through_L)
            if through_R.any():
                result = result + _times(x0 @ self._R.conj().to(dtype), through_R)
        return result

    def residuals(self, x: Tensor, y: Tensor) -> Tensor:
        """How far each eigenpair is from holding on pairs (m, n) that the fit has not seen, (r,).

        It is ‖φ(y) − λ φ(x)‖ / ‖φ(x)‖ for the eigenfunction φ, as in residual DMD: near 0 for a
        true eigenvalue, and of order 1 for a spurious one. It is inf where φ(x) vanishes.
        """
        before, after = self.amplitudes(x), self.amplitudes(y)
        if before.shape != after.shape:
            raise ValueError(f"expected x and y of one shape, got {x.shape} and {y.shape}")
        return residuals_of(self.eigenvalues, before, after)


class MappedSpectrum(Spectrum):
    """Of an operator in other coordinates: `encode` leads to them, and `decode` maps rows back."""

    def __init__(
        self, inner: Spectrum, encode: Callable[[Any], Tensor], decode: Callable[[Tensor], Tensor]
    ) -> None:
        vars(self).update(vars(inner))
        self._inner, self._encode, self._decode = inner, encode, decode

    def some_modes(self, index: slice | list[int]) -> Tensor:
        with torch.no_grad():
            return self._decode(self._inner.some_modes(index).mT).mT

    def amplitudes(self, x0: Tensor) -> Tensor:
        return self._inner.amplitudes(self._encode(x0))


class SharedSpectrum(Spectrum):
    """Of one system that every feature follows, or every patch of some consecutive features.

    A mode is the pattern that its amplitude most often has across those. Left modes are those of
    the shared system.
    """

    def __init__(
        self, scalar: Spectrum, samples: Tensor, unit: Tensor, observe: Callable[[Tensor], Tensor]
    ) -> None:
        """`samples` are latent states, (patches, times, r). `observe` gives each one's state."""
        vars(self).update(vars(scalar))
        self._scalar, self._samples, self._unit, self._windows = scalar, samples, unit, observe

    @cached_property
    def _patterns(self) -> Tensor:
        weights = self._samples.to(self._dtype) @ self._left_weights[0]
        return torch.linalg.svd(weights.permute(2, 0, 1), full_matrices=False).U[..., 0].mT

    def some_modes(self, index: slice | list[int]) -> Tensor:
        by_patch = self._patterns[:, None, index] * self._scalar.some_modes(index)
        return self._unit[:, None] * by_patch.flatten(0, 1)

    def amplitudes(self, x0: Tensor) -> Tensor:
        return (self._scalar.amplitudes(self._windows(x0)) * self._patterns.conj()).sum(-2)


def eigensystem(S: Tensor, generator: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues, their logarithms and the vectors, by falling modulus and in double precision.

    Given the `generator` log S, frequencies may exceed half a cycle a step.
    """
    if generator is None:
        values, vectors = eig(to_double(S.detach()))
        rates = torch.complex(values.abs().log(), values.angle())
    else:
        rates, vectors = eig(to_double(generator))
        values = rates.exp()
    order = _by_falling_growth(rates)
    return values[order], rates[order], vectors[:, order]


def _by_falling_growth(rates: Tensor) -> Tensor:
    """Where only rounding tells them apart, slow ones come first, as on any other machine."""
    growth, order = rates.real.sort(descending=True, stable=True)
    ties = (growth.diff(prepend=growth[:1]) < -_TIED).cumsum(0)
    by_frequency = rates.imag[order].abs().argsort(stable=True)
    return order[by_frequency[ties[by_frequency].argsort(stable=True)]]


def residuals_of(eigenvalues: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Residuals from the eigenfunctions' values at x and at y, each (..., r)."""
    miss, size = (
        torch.linalg.vector_norm(to_double(torch.atleast_2d(values).flatten(0, -2)), dim=0)
        for values in (after - eigenvalues * before, before)
    )
    return torch.where(size > 0, miss / size, torch.inf).to(before.real.dtype)


def one_of_each_pair(spectrum: Spectrum) -> list[int]:
    """Indices of the eigenvalues, less the conjugates that a real model repeats."""
    values = spectrum.eigenvalues.tolist()
    present = set(values)
    return [i for i, v in enumerate(values) if v.imag >= 0 or v.conjugate() not in present]


def standing(spectrum: Spectrum) -> str:
    """How much of a spectrum is confirmed, in a sentence."""
    if spectrum.confirmed is None:
        return "No held-out data has judged its eigenvalues."
    moves = (spectrum.eigenvalues - 1).abs() > _STEADY
    if not (spectrum.confirmed & moves).any():
        which = "only a steady mode" if spectrum.confirmed.any() else "no eigenvalue"
        return (
            f"Held-out data confirms {which}: the spectrum is continuous, as in chaos or noise, or "
            "this fit has not resolved it."
        )
    count = int(spectrum.confirmed.sum())
    return f"Held-out data confirms {count} of the {len(spectrum)} eigenvalues."


def _times(large: Tensor, small: Tensor) -> Tensor:
    """large @ small for complex `small`, without a complex copy of a real `large`."""
    dtype = working_dtype(large.dtype, small.dtype)
    with no_autocast(large.device):
        if large.is_complex():
            return large.to(dtype) @ small.to(dtype)
        parts = torch.view_as_real(small.to(dtype).contiguous()).flatten(1)
        product = large.to(parts.dtype) @ parts
    return torch.complex(product[..., 0::2], product[..., 1::2])
