"""A MeshGraphNet of the size in Pfaff et al. (2021), trained for a given time.

It has 15 rounds of messages of width 128, sees one frame, and trains on single steps from noisy
states. As in the paper, the loss leaves out the nodes that never change, and a forecast holds them.
"""

import copy
import math
import time

import numpy as np
import torch
from torch import nn

ROUNDS, WIDTH = 15, 128
NOISE = 0.02  # standard deviations
LEARNING_RATE = 1e-3  # The paper's 1e-4 is for ten million steps.
VALIDATIONS = 5


def perceptron(inputs, outputs=WIDTH):
    hidden = [nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()]
    normed = [nn.LayerNorm(outputs)] if outputs == WIDTH else []
    return nn.Sequential(*hidden, nn.Linear(WIDTH, outputs), *normed)


class MeshGraphNet(nn.Module):
    def __init__(self, runs, meshes):
        super().__init__()
        states = torch.tensor(np.concatenate(runs, -1)).mT
        kinds = torch.tensor(np.concatenate([mesh.kinds for mesh in meshes]))
        changes = states.diff(dim=0)
        self.mean, self.unit = states.mean((0, 1)), states.std((0, 1))
        self.change_unit = (changes.var((0, 1)) + (NOISE * self.unit) ** 2).sqrt()
        self.is_free = kinds.bincount(changes.abs().sum((0, 2))) > 0
        self.spacing = meshes[0].graph(False).usual_spacing
        self.of_nodes = perceptron(len(self.mean) + len(self.is_free))
        self.of_edges = perceptron(3)
        self.messages = nn.ModuleList(perceptron(3 * WIDTH) for _ in range(ROUNDS))
        self.updates = nn.ModuleList(perceptron(2 * WIDTH) for _ in range(ROUNDS))
        self.decoder = perceptron(WIDTH, len(self.mean))

    def forward(self, state, mesh):
        """The next one, (nodes, variables)."""
        graph, kinds = mesh.graph(False), torch.tensor(mesh.kinds)
        receivers, senders = torch.tensor(graph.edges).long()
        offsets = torch.tensor(graph.offsets / self.spacing).float()
        edges = self.of_edges(torch.cat([offsets, offsets.norm(dim=1, keepdim=True)], 1))
        of_the_kind = nn.functional.one_hot(kinds, len(self.is_free))
        nodes = self.of_nodes(torch.cat([(state - self.mean) / self.unit, of_the_kind], 1))
        for message_of, update_of in zip(self.messages, self.updates, strict=True):
            ends = [nodes.index_select(0, each) for each in (receivers, senders)]
            messages = message_of(torch.cat([edges, *ends], 1))
            received = torch.zeros_like(nodes).index_add_(0, receivers, messages)
            nodes = nodes + update_of(torch.cat([nodes, received], 1))
            edges = edges + messages
        return state + self.change_unit * self.decoder(nodes) * self.is_free[kinds, None]

    @torch.no_grad()
    def forecast(self, history, steps, mesh):
        states = [torch.tensor(history[-1]).mT]
        for _ in range(steps):
            states.append(self(states[-1], mesh))
        return torch.stack(states[1:]).mT.numpy()


def trained(runs, meshes, seconds, error_of):
    """The best weights by `error_of`, which is not timed; and the number of steps."""
    torch.manual_seed(0)
    random, model = np.random.default_rng(0), MeshGraphNet(runs, meshes)
    optimizer = torch.optim.Adam(model.parameters())
    spent, steps, validated = 0.0, 0, []
    while spent < seconds:
        start = time.process_time()
        rate = min((steps + 1) / 50, 1) * (1 + math.cos(math.pi * spent / seconds)) / 2
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * rate
        number = random.integers(len(runs))
        mesh, row = meshes[number], random.integers(len(runs[number]) - 1)
        before, after = torch.tensor(runs[number][row : row + 2]).mT
        noise = NOISE * model.unit * torch.randn_like(before) * model.is_free[mesh.kinds, None]
        optimizer.zero_grad()
        ((model(before + noise, mesh) - after) / model.change_unit).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        spent, steps = spent + time.process_time() - start, steps + 1
        if int(VALIDATIONS * spent / seconds) > len(validated):
            validated.append((np.nan_to_num(error_of(model), nan=np.inf), copy.deepcopy(model)))
    return min(validated, key=lambda each: each[0])[1], steps
