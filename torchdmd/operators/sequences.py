"""A batch as the layer takes it: sequences that may be padded, and their inputs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdmd._support.tensors import as_tensor, has_values, require_broadcast, require_finite


def _take(rows: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (..., k) of (..., T, n)."""
    return rows.gather(-2, index[..., None].expand(*index.shape, rows.shape[-1]))


def _last_valid(mask: Tensor) -> Tensor:
    return (mask * torch.arange(mask.shape[-1], device=mask.device)).amax(-1, keepdim=True)


def _whole_windows(mask: Tensor, horizon: int) -> Tensor:
    """Where a snapshot and its `horizon` successors are all valid."""
    return mask.unfold(-1, horizon + 1, 1).all(-1)


class Sequences(NamedTuple):
    """Padding may hold anything, NaN too."""

    states: Tensor
    inputs: Tensor | None = None
    mask: Tensor | None = None  # (..., T), true at the valid snapshots

    @staticmethod
    def of(states: Tensor, features: int, least: int) -> "Sequences":
        if states.ndim < 2 or states.shape[-1] != features or states.shape[-2] < least:
            raise ValueError(
                f"expected history of shape (N, T, {features}) with at least {least} "
                f"snapshots, got {tuple(states.shape)}"
            )
        return Sequences(states)

    def cut(self, lengths: Any, mask: Any, horizon: int, each: bool) -> "Sequences":
        """A fit needs more than `horizon` snapshots in a row: in `each` sequence, or in any."""
        if lengths is None and mask is None:
            return self
        if lengths is not None and mask is not None:
            raise ValueError("expected lengths or a mask, got both")
        valid = (
            self._up_to(lengths, horizon, each)
            if mask is None
            else self._masked(mask, horizon, each)
        )
        return Sequences(self.states, self.inputs, valid)

    def _up_to(self, lengths: Any, horizon: int, each: bool) -> Tensor:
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
        return torch.arange(most, device=lengths.device) < lengths[..., None]

    def _masked(self, mask: Any, horizon: int, each: bool) -> Tensor:
        mask = torch.as_tensor(mask, device=self.states.device)
        if mask.shape != self.states.shape[:-1] or mask.is_floating_point():
            raise ValueError(
                f"expected a boolean mask of shape {tuple(self.states.shape[:-1])}, true at the "
                f"valid snapshots; got {mask.dtype} of shape {tuple(mask.shape)}"
            )
        mask = mask.bool()
        if has_values(mask):
            if not mask.any(-1).all():
                raise ValueError(
                    "the mask leaves a sequence empty. It must be true at the valid snapshots, "
                    "and false at the padding"
                )
            has_pairs = _whole_windows(mask, horizon).any(-1)
            if not (has_pairs.all() if each else has_pairs.any()):
                raise ValueError(
                    f"expected the mask to leave {horizon + 1} snapshots in a row, in "
                    f"{'every' if each else 'some'} sequence"
                )
        return mask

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
        return Sequences(self.states, u.expand(*self.states.shape[:-2], -1, -1), self.mask)

    def last(self) -> Tensor:
        if self.mask is None:
            return self.states[..., -1, :]
        return _take(self.states, _last_valid(self.mask))[..., 0, :]

    def future_inputs(self, steps: int) -> Tensor | None:
        if self.inputs is None:
            return None
        if self.mask is None:
            u = self.inputs.narrow(-2, self.states.shape[-2] - 1, steps)
        else:
            ahead = torch.arange(steps, device=self.mask.device)
            u = _take(self.inputs, _last_valid(self.mask) + ahead)
        require_finite(u, "inputs")
        return u

    def rows(self, horizon: int) -> tuple[Tensor, Tensor]:
        """[x y u] as (..., m, ·), with zero rows for padding; and how many others there are."""
        m, device = self.states.shape[-2] - horizon, self.states.device
        parts = [self.states[..., lag : lag + m, :] for lag in range(horizon + 1)]
        if self.inputs is not None:
            parts += [self.inputs[..., lag : lag + m, :] for lag in range(horizon)]
        rows = torch.cat(parts, -1)
        if self.mask is None:
            count = rows.numel() // rows.shape[-1]
            return rows, torch.full((), count, dtype=torch.float64, device=device)
        valid = _whole_windows(self.mask, horizon)
        return torch.where(valid[..., None], rows, 0), valid.sum().double()
