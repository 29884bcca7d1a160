"""The training step on a GPU: its loss and its gradients come from one CUDA graph."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchdmd._support.graphs import Replay
from torchdmd.distributed.team import Team
from torchdmd.training.kind import Kind
from torchdmd.training.loss import Loss, Recent, loss_of

Named = dict[str, Tensor]


class ReplayedLoss(nn.Module):
    """`loss_of` for one process, and for networks that never wait on the host."""

    def __init__(self, kind: Kind[Any, Any]) -> None:
        super().__init__()
        self.networks = nn.ModuleDict(kind.networks())
        self._kind = kind
        self._replay: Replay[tuple[Loss, Tensor, Named]] = Replay()

    def forward(self, batch: object, recent: Recent) -> Loss:
        return loss_of(batch, self._kind, recent, Team(False))

    def of(self, batch: object, recent: Recent) -> Loss:
        model = self._kind.model
        state = [*model.parameters(), *model.buffers()]
        loss, gradient, after = self._replay(self._step, batch, recent.state_dict(), state=state)
        recent.load_state_dict(_copied(after), gradient.device)
        weights = _joined(self._trained().values())
        with_that_gradient = (weights - weights.detach()) @ gradient.clone()
        return Loss(loss.logarithm + with_that_gradient, _copied(loss.by_name))

    def _step(self, batch: object, before: Named) -> tuple[Loss, Tensor, Named]:
        """On aliases of the weights, since autograd ties those to the stream of earlier steps."""
        aliases = {name: each.detach().requires_grad_() for name, each in self._trained().items()}
        recent = Recent(self._kind.model.device)
        recent.load_state_dict(before, self._kind.model.device)
        loss = torch.func.functional_call(self, aliases, (batch, recent))
        weights = list(aliases.values())
        gradients = torch.autograd.grad(loss.logarithm, weights, materialize_grads=True)
        values = Loss(loss.logarithm.detach(), _copied(loss.by_name))
        return values, _joined(gradients), recent.state_dict()

    def _trained(self) -> Named:
        return {name: each for name, each in self.named_parameters() if each.requires_grad}


def _joined(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([each.flatten() for each in tensors])


def _copied(named: Named) -> Named:
    return {name: each.detach().clone() for name, each in named.items()}
