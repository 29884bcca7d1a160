"""`DMDLayer`: the optimal fit inside a network, with running statistics like BatchNorm's."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor

from torchdmd import functional
from torchdmd._support import checks
from torchdmd._support.module import Model
from torchdmd._support.tensors import (
    as_tensor,
    fitting,
    no_autocast,
    require_finite,
    to_double,
    transformed,
    working_dtype,
)
from torchdmd.distributed.pooling import Pool
from torchdmd.linalg.moments import blend, square_root
from torchdmd.spectrum import Spectrum


class DMDLayer(Model):
    """Fit the optimal linear dynamics of a batch of sequences, and forecast with them.

    In training it fits on the batch, passes gradients through the fit, and updates its running
    statistics and its R, S, L buffers. In evaluation it forecasts from those buffers. Until the
    first training step they repeat the first `rank` features of the last state.

    Args:
        features: The size d of a state.
        rank: The bound on the rank, or None for no bound.
        ridge: The relative penalty, as in `LowRankDMD`.
        momentum: The weight of a new batch in the statistics, or None to weigh all pairs alike.
        per_sample: Fit one operator for each sequence, in both modes, and keep no statistics.
        sync: Under `torch.distributed`, fit on the batches of all processes together.

    >>> layer = DMDLayer(features=4, rank=2)
    >>> layer(torch.randn(8, 20, 4), steps=5).shape
    torch.Size([8, 5, 4])
    """

    R: Tensor
    S: Tensor
    L: Tensor
    running_root: Tensor  # F, where Fᴴ F is the running mean of [x y]ᴴ [x y] over pairs
    running_weight: Tensor  # the total weight of the batches in it, which starts at zero
    _arguments = ("features", "rank", "ridge", "momentum", "per_sample", "sync")
    _exact = ("running_root", "running_weight")
    _resizes = False

    def __init__(
        self,
        features: int,
        rank: int | None = None,
        ridge: float = 1e-8,
        momentum: float | None = 0.1,
        per_sample: bool = False,
        *,
        sync: bool = True,
    ) -> None:
        super().__init__()
        self.features = checks.integer("features", features)
        self.rank = None if rank is None else checks.integer("rank", rank)
        self.ridge = checks.non_negative("ridge", ridge)
        self.momentum = None if momentum is None else checks.non_negative("momentum", momentum)
        if (self.momentum or 0) > 1:
            raise ValueError(f"expected momentum in [0, 1] or None, got {momentum}")
        self.per_sample, self.sync = bool(per_sample), bool(sync)
        d = 0 if per_sample else self.features
        r = min(self.rank or d, d)
        for name, rows in (("R", d), ("S", r), ("L", d)):
            self.register_buffer(name, torch.eye(rows, r))
        self.register_buffer("running_root", torch.zeros(2 * d, 2 * d, dtype=torch.float64))
        self.register_buffer("running_weight", torch.zeros((), dtype=torch.float64))

    def forward(self, history: Tensor, steps: int, x0: Tensor | None = None) -> Tensor:
        """(N, T, d) → (N, steps, d): the states after `x0`, which defaults to `history[:, -1]`."""
        history = self._checked(history, 2 if self.training or self.per_sample else 1)
        start = history[..., -1, :] if x0 is None else as_tensor(x0, "x0", history.device)
        if start.ndim == 0 or start.shape[-1] != self.features:
            raise ValueError(f"expected x0 of shape (N, {self.features}), got {tuple(start.shape)}")
        steps = checks.integer("steps", steps)
        if self.per_sample:
            x, y = history[..., :-1, :], history[..., 1:, :]
            factors = functional.fit(x, y, self.rank, self.ridge)
        elif self.training:
            with no_autocast(history.device):
                factors = self._fit_batch(history)
        else:
            require_finite(start, "the initial state")
            factors = self.R, self.S, self.L
        states = functional.rollout(*factors, start, steps)
        dtype = torch.promote_types(history.dtype, start.dtype)
        return states if states.is_complex() and not dtype.is_complex else states.to(dtype)

    def recompute(self, batches: Tensor | Iterable[Tensor]) -> Self:
        """Replace the statistics and R, S, L by the exact fit of all `batches`, each (N, T, d).

        Under `torch.distributed`, every process calls it with its share of the data.
        """
        self._require_shared("recompute()")
        root, count, dtype = torch.zeros_like(self.running_root), 0, torch.float32
        pool = Pool(self.sync)
        with fitting(root.device):
            with pool.together():
                for batch in [batches] if isinstance(batches, Tensor) else batches:
                    rows = self._rows(self._checked(batch, 2)).to(root.device)
                    root = square_root(torch.cat([root, to_double(rows)]))
                    count, dtype = count + len(rows), working_dtype(dtype, rows.dtype)
            root, total = pool.pairs(root, self.running_weight.new_tensor(count))
            if not total:
                raise ValueError("expected at least one batch to recompute from, got none")
            weight = total if self.momentum is None else torch.ones_like(total)
            self._refit(square_root(root) / total.sqrt(), weight, pool.dtype(dtype))
        return self

    def spectrum(self, dt: float = 1.0) -> Spectrum:
        """The spectrum of the operator used in evaluation."""
        self._require_shared("spectrum()")
        return Spectrum(self.R, self.S, self.L, checks.positive("dt", dt))

    def _require_shared(self, action: str) -> None:
        if self.per_sample:
            raise ValueError(f"{action} needs one shared operator, but per_sample=True keeps none")

    def _checked(self, history: Tensor, least: int) -> Tensor:
        history = as_tensor(history, "history", self.R.device)
        if history.ndim < 2 or history.shape[-1] != self.features or history.shape[-2] < least:
            raise ValueError(
                f"expected history of shape (N, T, {self.features}) with at least {least} "
                f"snapshots, got {tuple(history.shape)}"
            )
        return history

    @staticmethod
    def _rows(history: Tensor) -> Tensor:
        """[x y], with no pair across two sequences."""
        return torch.cat([history[..., :-1, :], history[..., 1:, :]], -1).flatten(0, -2)

    def _fit_rows(self, rows: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        x, y = rows.to(dtype).split(self.features, -1)
        return functional.fit(x, y, self.rank, self.ridge)

    def _fit_batch(self, history: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, dtype = self._rows(history), working_dtype(history.dtype)
        count = torch.full_like(self.running_weight, rows.shape[0])
        rows, count = Pool(self.sync).pairs(rows, count)
        factors = self._fit_rows(rows, dtype)
        # Tensors inside torch.func transforms cannot outlive them.
        if self.momentum != 0 and (torch.compiler.is_compiling() or not transformed()):
            with torch.no_grad():
                if self.momentum is None:
                    new, weight = count, self.running_weight + count
                else:
                    new = torch.full_like(count, self.momentum)
                    weight = (1 - new) * self.running_weight + new
                batch = to_double(rows.detach()) / count.sqrt()
                self._refit(blend(self.running_root, batch, new / weight), weight, dtype)
        return factors

    def _refit(self, root: Tensor, weight: Tensor, dtype: torch.dtype) -> None:
        R, S, L = self._fit_rows(
            root, working_dtype(dtype, torch.cfloat) if root.is_complex() else dtype
        )
        self._store(R=R, S=S, L=L, running_root=root, running_weight=weight)
