"""`ExtendedDMD`: the optimal fit on a dictionary of features."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdmd._support import checks, memory
from torchdmd._support.tensors import as_tensor, fitting, require_finite, working_dtype
from torchdmd.linalg.readout import fit_readout
from torchdmd.linalg.snapshots import Snapshots, spans
from torchdmd.modules import data
from torchdmd.modules.dictionaries import Dictionary
from torchdmd.modules.embedded import Embedded
from torchdmd.modules.low_rank import LowRankDMD
from torchdmd.spectrum import Spectrum

Map = Callable[[Tensor], Tensor]
_KEPT_BYTES = 2**28  # More features than this are computed again in each pass.


class _Features:
    """The features of all snapshots, as a source that is read in blocks."""

    def __init__(self, states: Snapshots, dictionary: Map) -> None:
        self.states, self.dictionary = states, dictionary
        probe = _evaluate(dictionary, states.read(0, 2))
        self.shape, self.dtype = (states.rows, probe.shape[1]), working_dtype(probe.dtype)

    def __getitem__(self, key: tuple[slice, slice]) -> Tensor:
        start, stop, _ = key[0].indices(self.shape[0])
        height = self.states.block_rows(self.states.features + self.shape[1])
        blocks = [self.states.read(*span) for span in spans(start, stop, max(height, 64))]
        return torch.cat([_evaluate(self.dictionary, block) for block in blocks])[:, key[1]]


def _evaluate(dictionary: Map, states: Tensor) -> Tensor:
    weight = next(dictionary.parameters(), None) if isinstance(dictionary, nn.Module) else None
    if weight is not None and not states.is_complex():
        states = states.to(weight.dtype)
    features = as_tensor(dictionary(states), "the dictionary's output", states.device)
    if features.shape[:-1] != states.shape[:-1] or features.ndim != states.ndim:
        raise ValueError(
            "expected the dictionary to map (..., n) to (..., d), but it mapped "
            f"{tuple(states.shape)} to {tuple(features.shape)}"
        )
    require_finite(features, "the dictionary's output")
    return features


@contextlib.contextmanager
def evaluating(network: Any) -> Iterator[None]:
    """Switch off dropout and batch statistics for a while."""
    modes = {m: m.training for m in network.modules()} if isinstance(network, nn.Module) else {}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


class ExtendedDMD(Embedded):
    """DMD on features of the state, in which nonlinear dynamics can be linear.

    Args:
        dictionary: Any map (..., n) → (..., d): one of `torchdmd.dictionaries`, a module or a
            function.
        rank: As in `LowRankDMD`, like `ridge` and `dt`.
        decoder: A map from features back to states. By default a linear one is fitted.

    >>> from torchdmd.dictionaries import Polynomial
    >>> x = torch.rand(100, 2, dtype=torch.float64)
    >>> y = torch.stack([0.9 * x[:, 0], 0.5 * x[:, 1] + x[:, 0] ** 2], dim=1)
    >>> dmd = ExtendedDMD(Polynomial(degree=2), rank=None).fit_pairs(x, y)
    >>> torch.allclose(dmd(x)[:, 0], y)
    True
    """

    readout: Tensor  # (n, r): states from latent coordinates; (n, 0) with a decoder
    _arguments: ClassVar[tuple[str, ...]] = ("dictionary", "rank", "ridge", "dt", "decoder")

    def __init__(
        self,
        dictionary: Map,
        rank: int | float | str | None = "auto",
        ridge: float | str = 0.0,
        dt: float = 1.0,
        *,
        decoder: Map | None = None,
    ) -> None:
        super().__init__(LowRankDMD(rank, ridge, dt=dt))
        if not callable(dictionary):
            raise ValueError(f"expected dictionary to be callable, got {dictionary!r}")
        self.dictionary, self.decoder = dictionary, decoder
        self._declare("readout")

    def fit(self, trajectories: Any, *, device: torch.device | str | None = None) -> Self:
        """Fit (T, n), (N, T, n) or a list of (T_i, n)."""
        return self._fit(data.from_trajectories(trajectories, self.R.device, device))

    def fit_pairs(self, x: Any, y: Any, *, device: torch.device | str | None = None) -> Self:
        """Fit states `x` (m, n) and their successors `y` (m, n)."""
        return self._fit(data.from_pairs(x, y, self.R.device, device))

    def forward(self, x0: Any, steps: int = 1) -> Tensor:
        """The states 1 to `steps` after `x0`: (..., n) → (..., steps, n)."""
        x0 = self._state(x0)
        return self._decode(self.latent._latent(self._observe(x0), steps), x0)

    def at(self, x0: Any, t: int) -> Tensor:
        """The state `t` steps after `x0`: (..., n) → (..., n)."""
        x0 = self._state(x0)
        if checks.integer("t", t, least=0) == 0:
            return x0.clone()
        return self._decode(self.latent._latent_at(self._observe(x0), t), x0)

    def spectrum(self) -> Spectrum:
        """Modes are states, (n, r); with a `decoder` they are features. Left modes are features."""
        self.latent._require_fit()
        readout = self.readout if self.decoder is None else None
        return Spectrum(self.R, self.S, self.L, self.dt, observe=self._observe, readout=readout)

    def eigenfunctions(self, x: Any) -> Tensor:
        """The Koopman eigenfunctions at any states: (..., n) → (..., r), in spectrum order."""
        return self.spectrum().amplitudes(x)

    def _state(self, x0: Any) -> Tensor:
        self.latent._require_fit()
        x0 = as_tensor(x0, "x0", self.R.device)
        if x0.ndim == 0 or x0.shape[-1] != len(self.readout):
            raise ValueError(
                f"expected x0 of shape (..., {len(self.readout)}), got {tuple(x0.shape)}"
            )
        require_finite(x0, "x0")
        return x0.to(working_dtype(x0.dtype, self.readout.real.dtype))

    def _observe(self, x0: Any) -> Tensor:
        with evaluating(self.dictionary):
            return _evaluate(self.dictionary, self._state(x0))

    def _decode(self, latent: Tensor, x0: Tensor) -> Tensor:
        if self.decoder is None:
            dtype = working_dtype(latent.dtype, self.readout.dtype)
            states = latent.to(dtype) @ self.readout.to(dtype).mT
        else:
            with evaluating(self.decoder):
                states = self.decoder(self.latent._emit(latent, slice(None)))
        # Complex features of real states still forecast real states.
        return states.to(x0.dtype) if x0.is_complex() else states.real.to(x0.dtype)

    def _featurize(self, states: Snapshots) -> tuple[Map, Snapshots]:
        """The dictionary, adapted to the data if it is one of ours, and the features."""
        dictionary = self.dictionary
        if isinstance(dictionary, Dictionary):
            dictionary = copy.deepcopy(dictionary).to(states.device)._adapt(states)
        return dictionary, self._features(dictionary, states)

    @staticmethod
    def _features(dictionary: Map, states: Snapshots) -> Snapshots:
        source = _Features(states, dictionary)
        rows, d = source.shape
        size = rows * d * source.dtype.itemsize
        if size > _KEPT_BYTES and rows > d:
            return Snapshots([source], states.lengths, source.dtype, states.device)
        memory.ensure(2 * size, f"A dictionary of {d:,} features", "Use fewer.", states.device)
        return states.like(source[:, :].to(source.dtype))

    def _fit(self, states: Snapshots) -> Self:
        with fitting(states.device), evaluating(self.dictionary):
            states.require_finite()
            dictionary, features = self._featurize(states)
            latent = LowRankDMD(self.rank, self.ridge, dt=self.dt)._fit(features)
            if self.decoder is None:
                readout = fit_readout(features, states, latent.L, latent.fitted_ridge)
            else:
                readout = latent.L.new_zeros(states.features, 0)
            dtype = (
                working_dtype(states.dtype, torch.cfloat) if readout.is_complex() else states.dtype
            )
            self.latent, self.dictionary = latent, dictionary
            self._store(readout=readout.to(dtype))
        return self

    def _validate(self) -> None:
        if self.fitted and self.readout.shape[1:] != (len(self.S) * (self.decoder is None),):
            raise ValueError("the shapes of S and of the map back to states do not match")
