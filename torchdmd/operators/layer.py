"""`DMDLayer`: the optimal fit inside a network, with running statistics like BatchNorm's."""

import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdmd._support import checks, memory
from torchdmd._support.module import Model
from torchdmd._support.tensors import (
    as_tensor,
    fitting,
    in_backward,
    no_autocast,
    require_broadcast,
    require_finite,
    to_double,
    transformed,
    working_dtype,
)
from torchdmd.distributed.pooling import Pool
from torchdmd.linalg import batched, normal_equations
from torchdmd.linalg.cutoffs import identity
from torchdmd.linalg.moments import blend, square_root
from torchdmd.operators.sequences import Sequences
from torchdmd.spectrum import Spectrum

_OPTIONS = ("inputs", "horizon", "max_radius", "learn_ridge")


class DMDLayer(Model, name="DMDLayer"):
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
        inputs: The number c of control inputs. Their gains B come from the same closed form.
        horizon: Fit the best map from a state to this many later ones. R and B then stack them.
        max_radius: Damp a fit that has a larger eigenvalue, until it has none.
        learn_ridge: Make `log_ridge` a parameter, which starts at the logarithm of `ridge`.

    >>> layer = DMDLayer(features=4, rank=2)
    >>> layer(torch.randn(8, 20, 4), steps=5).shape
    torch.Size([8, 5, 4])
    """

    R: Tensor
    S: Tensor
    L: Tensor
    B: Tensor
    running_root: Tensor  # F, where Fᴴ F is the running mean of [x y u]ᴴ [x y u] over pairs
    running_weight: Tensor  # the total weight of the batches in it, which starts at zero
    _arguments = ("features", "rank", "ridge", "momentum", "per_sample", "sync", *_OPTIONS)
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
        inputs: int = 0,
        horizon: int = 1,
        max_radius: float | None = None,
        learn_ridge: bool = False,
    ) -> None:
        super().__init__()
        self.features = checks.integer("features", features)
        self.rank = None if rank is None else checks.integer("rank", rank)
        self.ridge = checks.non_negative("ridge", ridge)
        self.momentum = None if momentum is None else checks.non_negative("momentum", momentum)
        if (self.momentum or 0) > 1:
            raise ValueError(f"expected momentum in [0, 1] or None, got {momentum}")
        self.per_sample, self.sync = bool(per_sample), bool(sync)
        self.inputs = checks.integer("inputs", inputs, least=0)
        self.horizon = checks.integer("horizon", horizon)
        self.max_radius = None if max_radius is None else checks.positive("max_radius", max_radius)
        self.learn_ridge = bool(learn_ridge)
        if learn_ridge:
            start = math.log(checks.positive("a ridge to learn from", ridge))
            self.log_ridge = nn.Parameter(torch.tensor(start))
        d, h, c = (0, 1, 0) if per_sample else (self.features, self.horizon, self.inputs)
        r, width = min(self.rank or d, d), d + h * (d + c)
        work = f"A layer of {d:,} features and a horizon of {h:,}"
        memory.ensure(32 * width**2, work, "Encode the states into fewer features first.")
        self.register_buffer("R", torch.eye(d, r).repeat(h, 1))
        self.register_buffer("S", torch.eye(r))
        self.register_buffer("L", torch.eye(d, r))
        self.register_buffer("B", torch.zeros(h * d, h * c), persistent=c > 0)
        self.register_buffer("running_root", torch.zeros(width, width, dtype=torch.float64))
        self.register_buffer("running_weight", torch.zeros((), dtype=torch.float64))

    def forward(
        self,
        history: Tensor,
        steps: int,
        x0: Tensor | None = None,
        inputs: Tensor | None = None,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """(N, T, d) → (N, steps, d): the states after `x0`, by default the end of each history.

        `inputs` are (N, T − 1 + steps, c): those of the history, then those of the forecast.
        `lengths` (N,) count the valid snapshots at the start of each sequence. Or else `mask`
        (N, T) marks them, wherever they lie. A forecast and its inputs follow the last valid one.
        """
        steps, fits = checks.integer("steps", steps), self.training or self.per_sample
        data = self._checked(history, inputs, lengths, mask, steps, fits)
        start = data.last() if x0 is None else as_tensor(x0, "x0", data.states.device)
        if start.ndim == 0 or start.shape[-1] != self.features:
            raise ValueError(f"expected x0 of shape (N, {self.features}), got {tuple(start.shape)}")
        memory.ensure_forecast(start[..., None, :], steps, 3 * self.features)
        if fits:
            factors = self._fit_batch(data, remember=not self.per_sample)
        else:
            require_finite(start, "the initial state")
            factors = batched.Fit(self.R, self.S, self.L, self.B)
        require_broadcast("x0", start.shape[:-1], factors.R.shape[:-2], grow=True)
        states = batched.forecast(factors, start, steps, data.future_inputs(steps))
        dtype = torch.promote_types(data.states.dtype, start.dtype)
        return states if states.is_complex() and not dtype.is_complex else states.to(dtype)

    def factors(
        self,
        history: Tensor,
        inputs: Tensor | None = None,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """R, S, L of this batch, with gradients. The statistics stay as they are."""
        return self._fit_batch(self._checked(history, inputs, lengths, mask), remember=False)[:3]

    def recompute(self, batches: Tensor | Iterable[Any]) -> Self:
        """Replace the statistics and R, S, L by the exact fit of all `batches`.

        Each is (N, T, d), or a tuple or list of that, its inputs, its lengths and its mask.
        Under `torch.distributed`, every process calls it with its share of the data.
        """
        self._require_shared("recompute()")
        root, dtype = torch.zeros_like(self.running_root), torch.float32
        pool, count = Pool(self.sync, root.device), torch.zeros_like(self.running_weight)
        with fitting(root.device):
            with pool.together():
                for batch in [batches] if isinstance(batches, Tensor) else batches:
                    # A DataLoader gives its parts as a list.
                    listed = isinstance(batch, list) and (self.inputs or np.ndim(batch[0]) > 2)
                    parts = batch if listed or isinstance(batch, tuple) else (batch,)
                    rows, pairs = self._checked(*parts).rows(self.horizon)
                    rows = rows.flatten(0, -2).to(root.device)
                    root = square_root(torch.cat([root, to_double(rows)]))
                    count, dtype = count + pairs.to(root.device), working_dtype(dtype, rows.dtype)
            root, total = pool.pairs(root, count)
            if not total:
                raise ValueError("expected at least one batch to recompute from, got none")
            weight = total if self.momentum is None else torch.ones_like(total)
            self._refit(square_root(root) / total.sqrt(), weight, pool.dtype(dtype))
        return self

    def spectrum(self, dt: float = 1.0) -> Spectrum:
        """The spectrum of the operator used in evaluation."""
        self._require_shared("spectrum()")
        return Spectrum(self.R[: self.features], self.S, self.L, checks.positive("dt", dt))

    def _require_shared(self, action: str) -> None:
        if self.per_sample:
            raise ValueError(f"{action} needs one shared operator, but per_sample=True keeps none")

    def _checked(
        self,
        history: Any,
        inputs: Any = None,
        lengths: Any = None,
        mask: Any = None,
        steps: int = 0,
        fits: bool = True,
    ) -> Sequences:
        states = as_tensor(history, "history", self.R.device)
        data = Sequences.of(states, self.features, 1 + self.horizon * fits)
        return data.cut(lengths, mask, self.horizon * fits, self.per_sample).driven(
            inputs, self.inputs, steps
        )

    def _fit_rows(self, rows: Tensor, dtype: torch.dtype) -> batched.Fit:
        d, h = self.features, self.horizon
        x, y, u = rows.to(dtype).split([d, h * d, h * self.inputs], -1)
        ridge = self.log_ridge.double().exp() if self.learn_ridge else self.ridge
        return batched.fit(x, y, u, self.rank, ridge, self.max_radius)

    def _fit_batch(self, data: Sequences, remember: bool) -> batched.Fit:
        with no_autocast(data.states.device):
            rows, count = data.rows(self.horizon)
            dtype = working_dtype(rows.dtype)
            if self.per_sample:
                return self._fit_rows(rows, dtype)
            own = rows.flatten(0, -2)
            rows, count = Pool(self.sync, rows.device).pairs(own, count)
            # Tensors cannot outlive a torch.func transform, and a repeated pass must not count.
            lasting = torch.compiler.is_compiling() or not (transformed() or in_backward())
            remember = remember and self.momentum != 0 and lasting
            if dtype == torch.float32 and self._is_plain() and len(rows) >= self.features:
                return self._fit_plainly(
                    rows.double(), count, remember, data if rows is own else None
                )
            factors = self._fit_rows(rows, dtype)
            if remember:
                with torch.no_grad():
                    share, weight = self._weights(count)
                    batch = to_double(rows.detach()) / count.sqrt()
                    self._refit(blend(self.running_root, batch, share), weight, dtype)
        return factors

    def _is_plain(self) -> bool:
        """Whether the settings ask for nothing but a ridge regression of one step."""
        bounded = (self.rank or self.features) < self.features or self.max_radius is not None
        other = (
            self.inputs or self.horizon > 1 or self.learn_ridge or self.running_root.is_complex()
        )
        return not (bounded or other) and self.ridge >= normal_equations.LEAST_RIDGE

    def _fit_plainly(
        self, rows: Tensor, count: Tensor, remember: bool, data: Sequences | None
    ) -> batched.Fit:
        """`data` are the sequences of these rows, unless other processes added theirs."""

        def factors(moments: Tensor) -> batched.Fit:
            L = normal_equations.solve(moments, self.ridge).float()
            return batched.Fit(identity(len(L), L), L.mT, L, L.new_zeros(len(L), 0))

        moments, d = normal_equations.Moments.apply(rows), self.features
        if remember:
            with torch.no_grad():
                if data is None or data.mask is not None:
                    yy = rows[:, d:].mT @ rows[:, d:]
                else:  # x and y differ only by the ends of each sequence.
                    first, last = (data.states[..., t, :].reshape(-1, d).double() for t in (0, -1))
                    yy = moments[:, :d] + last.mT @ last - first.mT @ first
                share, weight = self._weights(count)
                root, pooled = normal_equations.blend(
                    self.running_root, moments / count, yy / count, share
                )
                self._store(**factors(pooled)._asdict(), running_root=root, running_weight=weight)
        return factors(moments)

    def _weights(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """A new batch's share of the statistics, and their weight with it."""
        if self.momentum is None:
            new, weight = count, self.running_weight + count
        else:
            new = torch.full_like(count, self.momentum)
            weight = (1 - new) * self.running_weight + new
        return new / weight, weight

    def _refit(self, root: Tensor, weight: Tensor, dtype: torch.dtype) -> None:
        dtype = working_dtype(dtype, torch.cfloat) if root.is_complex() else dtype
        R, S, L, B = self._fit_rows(root, dtype)
        self._store(R=R, S=S, L=L, B=B, running_root=root, running_weight=weight)
