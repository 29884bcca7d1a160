"""A batch as the layer takes it: sequences that may be padded, and their inputs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import as_tensor, has_values, require_broadcast, require_finite


def _take(rows: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (..., k) of (..., T, n)."""
    return rows.gather(-2, index[..., None].expand(*index.shape, rows.shape[-1]))


class Sequences(NamedTuple):
    """Padding may hold anything, NaN too."""

    states: Tensor
    inputs: Tensor | None = None
    lengths: Tensor | None = None

    @staticmethod
    def of(states: Tensor, features: int, least: int) -> "Sequences":
        if states.ndim < 2 or states.shape[-1] != features or states.shape[-2] < least:
            raise ValueError(
                f"expected history of shape (N, T, {features}) with at least {least} "
                f"snapshots, got {tuple(states.shape)}"
            )
        return Sequences(states)

    def cut(self, lengths: Any, horizon: int, each: bool) -> "Sequences":
        """A fit needs more than `horizon` snapshots: in `each` sequence, or in any."""
        if lengths is None:
            return self
        *batch, most, _ = self.states.shape
        lengths = torch.as_tensor(lengths, device=self.states.device)
        if list(lengths.shape) != batch or lengths.is_floating_point():
            raise ValueError(
                f"expected integer lengths of shape {tuple(batch)}, "
                f"got {lengths.dtype} of shape {tuple(lengths.shape)}"
            )
        if has_values(lengths):
            low, high = torch.stack(lengths.aminmax()).tolist()
            if low < 1 or high > most or (low if each else high) <= horizon:
                raise ValueError(
                    f"expected lengths from 1 to {most}, {'all' if each else 'some'} above "
                    f"{horizon}; got {low} to {high}"
                )
        return Sequences(self.states, self.inputs, lengths.long())

    def driven(self, inputs: Any, controls: int, steps: int) -> "Sequences":
        if not controls:
            if inputs is not None:
                raise ValueError("got inputs, but this layer was built without: pass inputs=c")
            return self
        u = None if inputs is None else as_tensor(inputs, "inputs", self.states.device)
        rows = self.states.shape[-2] - 1 + steps
        if u is None or u.ndim < 2 or u.shape[-1] != controls or u.shape[-2] < rows:
            raise ValueError(
                f"expected inputs of shape (N, {rows}, {controls}), starting where the history "
                f"does, got {None if u is None else tuple(u.shape)}"
            )
        require_broadcast("inputs", u.shape[:-2], self.states.shape[:-2], grow=False)
        return Sequences(self.states, u.expand(*self.states.shape[:-2], -1, -1), self.lengths)

    def last(self) -> Tensor:
        if self.lengths is None:
            return self.states[..., -1, :]
        return _take(self.states, self.lengths[..., None] - 1)[..., 0, :]

    def future_inputs(self, steps: int) -> Tensor | None:
        if self.inputs is None:
            return None
        if self.lengths is None:
            u = self.inputs.narrow(-2, self.states.shape[-2] - 1, steps)
        else:
            ahead = torch.arange(steps, device=self.lengths.device)
            u = _take(self.inputs, self.lengths[..., None] - 1 + ahead)
        require_finite(u, "inputs")
        return u

    def rows(self, horizon: int) -> tuple[Tensor, Tensor]:
        """[x y u] as (..., m, ·), with zero rows for padding; and how many others there are."""
        m, device = self.states.shape[-2] - horizon, self.states.device
        parts = [self.states[..., lag : lag + m, :] for lag in range(horizon + 1)]
        if self.inputs is not None:
            parts += [self.inputs[..., lag : lag + m, :] for lag in range(horizon)]
        rows = torch.cat(parts, -1)
        if self.lengths is None:
            count = rows.numel() // rows.shape[-1]
            return rows, torch.full((), count, dtype=torch.float64, device=device)
        valid = torch.arange(m, device=device) + horizon < self.lengths[..., None]
        return torch.where(valid[..., None], rows, 0), valid.sum().double()
