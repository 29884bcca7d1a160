"""SOAP on a GPU, where one CUDA graph holds the steps between two changes of its eigenbases."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from torchdmd._support.graphs import Replay, tensors_in


class ReplayedSOAP(SOAP):
    """For weights without decay. Its state and its steps are those of `SOAP`.

    A graph cannot follow a learning rate, so it gives only the direction of a step.
    """

    @cached_property
    def _replay(self) -> Replay[list[Tensor]]:
        return Replay()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            done = group.setdefault("step", 0)
            weights = [weight for weight in group["params"] if weight.grad is not None]
            size = _step_size(group)
            for weight, direction in zip(weights, self._directions(group, weights), strict=True):
                weight.add_(direction, alpha=size)
            group["step"] = done + 1
        return loss

    def _directions(self, group: dict[str, Any], weights: list[Tensor]) -> list[Tensor]:
        states = [self.state[weight] for weight in weights]
        gradients: list[Any] = [weight.grad for weight in weights]
        unit_step = partial(_unit_step, group, states)
        if group["step"] % group["precondition_frequency"]:
            return self._replay(unit_step, gradients, state=tensors_in(states))
        before = [tensors_in(state) for state in states]
        directions = unit_step(gradients)
        for held, state in zip(before, states, strict=True):
            for old, new in zip(held, tensors_in(state), strict=False):
                new.data = old.copy_(new)  # The graph reads new eigenbases where the old ones were.
        return directions


def _unit_step(
    group: dict[str, Any], states: list[dict[str, Any]], gradients: list[Tensor]
) -> list[Tensor]:
    """Where a step of size 1 takes weights of zero. It updates the `states`."""
    zeros = [torch.zeros_like(gradient) for gradient in gradients]
    optimizer = SOAP([group | {"params": zeros, "lr": 1.0, "correct_bias": False}])
    for zero, gradient, state in zip(zeros, gradients, states, strict=True):
        zero.grad = gradient
        optimizer.state[zero] = state
    optimizer.step()
    return zeros


def _step_size(group: dict[str, Any]) -> float:
    """With Adam's correction for moments that start at zero."""
    first, second = (1 - beta ** max(group["step"], 1) for beta in group["betas"])
    return group["lr"] * math.sqrt(second) / first
