"""The interface that every model has."""

from typing import Any, Self

import torch
from torch import Tensor

from torchdmd._support import checks, memory
from torchdmd._support.errors import NotFittedError
from torchdmd._support.module import Model
from torchdmd._support.tensors import as_tensor, require_finite, working_dtype
from torchdmd.operators import times
from torchdmd.spectrum import Spectrum


class Predictor(Model):
    """Checks a forecast's arguments. A model supplies `_continue`, and the facts below."""

    R: Tensor
    dt: float
    S: Tensor
    method: Any
    center: Any

    @property
    def fitted(self) -> bool:
        return self.R.ndim == 2

    @property
    def context(self) -> int:
        """How many past states a forecast needs."""
        return 1

    def forecast(self, history: Any, steps: int, inputs: Any = None) -> Tensor:
        """The states after the end of `history`: (..., T, n) → (..., steps, n), for T ≥ `context`.

        `inputs` start where the history does, and row t acts between states t and t + 1. So they
        are (..., T − 1 + steps, c). Later rows are ignored.
        """
        steps = checks.integer("steps", steps)
        history = as_tensor(history, "history", self.R.device)
        window, length = self._window(history), history.shape[-2]
        u = self._rows_of_inputs(inputs, length - 1 + steps, window, start=length - self.context)
        return self._continue(window, steps, u)

    def keep(self, index: Any) -> Self:
        """A model of some modes, by indices or a mask in spectrum order."""
        raise ValueError(
            "this model forecasts from a window at once, and not as a sum of its modes: to keep "
            "some, fit one step with DelayDMD(delays), LowRankDMD or ExtendedDMD"
        )

    def amplitudes(self, history: Any, spectrum: Spectrum | None = None) -> Tensor:
        """The weight of each mode at the end of `history`: (..., T, n) → (..., r).

        Pass this model's `spectrum()` to save computing it again.
        """
        window = self._window(as_tensor(history, "history", self.R.device))
        return (self.spectrum() if spectrum is None else spectrum).amplitudes(self._origin(window))

    def describe(self) -> dict[str, Any]:
        """What was fitted, in plain values: its "model", "method", "rank", "ridge" and "center",
        and the "delays" and "horizon" of the fit that gives the spectrum."""
        self._require_fit()
        return {
            "model": type(self).__name__,
            "method": getattr(self.method, "name", self.method),
            "rank": len(self.S),
            "ridge": self.fitted_ridge,
            "center": self.center,
            "delays": self.context,
            "horizon": getattr(self, "horizon", 1),
        }

    def spectrum(self) -> Spectrum:
        raise NotImplementedError

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of features and of inputs."""
        raise NotImplementedError

    def _continue(self, window: Tensor, steps: int, u: Tensor | None) -> Tensor:
        """From the last `context` states, and the `context` − 1 + `steps` inputs from there on."""
        raise NotImplementedError

    def _at_times(self, window: Tensor, t: Any) -> Tensor:
        asked, single = times.parse(t)
        memory.ensure_forecast(window[..., 0, :], len(asked), 3 * window.shape[-1])
        states = window[..., -1:, :].expand(*window.shape[:-2], len(asked), -1).clone()
        if any(asked):
            if self._sizes[1]:
                raise ValueError(
                    "a model with control inputs cannot skip steps: call it with inputs="
                )
            later = self._at(window, [time or 1 for time in asked])
            if not all(asked):
                now = torch.tensor([not time for time in asked], device=later.device)
                later = torch.where(now[:, None], states, later)
            states = later
        return states[..., 0, :] if single else states

    def _at(self, window: Tensor, asked: list[Any]) -> Tensor:
        """The states at these positive times, (..., len(asked), n)."""
        if not all(isinstance(time, int) for time in asked):
            raise ValueError(
                "this model forecasts whole steps only, since it is no power of one operator: "
                "times between steps need a one-step fit without relift"
            )
        return self._continue(window, max(asked), None)[..., [time - 1 for time in asked], :]

    def _origin(self, window: Tensor) -> Tensor:
        """The last `context` states, in the shape that a call takes as x0."""
        return window if self.context > 1 else window[..., 0, :]

    def _require_fit(self) -> None:
        if not self.fitted:
            raise NotFittedError("this model is not fitted yet: call fit() first")

    def _window(self, history: Tensor) -> Tensor:
        self._require_fit()
        n = self._sizes[0]
        if history.ndim < 2 or history.shape[-1] != n or history.shape[-2] < self.context:
            raise ValueError(
                f"expected history of shape (..., T, {n}) with T of at least {self.context}, "
                f"got {tuple(history.shape)}"
            )
        return self._usable(history[..., -self.context :, :], "history")

    def _usable(self, values: Tensor, name: str) -> Tensor:
        if values.device != self.R.device:
            raise ValueError(
                f"expected {name} on {self.R.device}, like the model, got {values.device}: "
                "use .to()"
            )
        require_finite(values, name)
        return values.to(working_dtype(values.dtype))

    def _rows_of_inputs(
        self, inputs: Any, rows: int, window: Tensor, start: int | None = None
    ) -> Tensor | None:
        """Exactly `rows` of them; or, given a `start`, those from there to `rows`."""
        c = self._sizes[1]
        if not c:
            if inputs is not None:
                raise ValueError("got inputs, but this model was fitted without them")
            return None
        u = None if inputs is None else as_tensor(inputs, "inputs", self.R.device)
        shape = None if u is None else tuple(u.shape)
        if u is not None and u.ndim > 1 and start is not None:
            u = u[..., :rows, :]
        if u is None or u.shape[-2:] != (rows, c):
            origin = "" if start is None else ", starting where the history does"
            raise ValueError(
                f"this model has control inputs: expected inputs of shape (..., {rows}, {c})"
                f"{origin}, got {shape}"
            )
        batches = zip(reversed(u.shape[:-2]), reversed(window.shape[:-2]), strict=False)
        if any(a != b and a != 1 and b != 1 for a, b in batches):
            raise ValueError(
                f"expected the inputs to broadcast with the batch {tuple(window.shape[:-2])}, "
                f"got {shape}"
            )
        return self._usable(u[..., start:, :], "inputs")
