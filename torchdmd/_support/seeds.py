"""Randomness that repeats, and leaves the user's own generators as they were."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import torch

# Torch's generators belong to the whole process, so threads take turns with them.
TURN = threading.RLock()


def derived_seed(*numbers: int) -> int:
    """One seed for each tuple, such as a run's seed and a step. Near tuples give unrelated ones."""
    unsigned = [number % 2**64 for number in numbers]
    return int(np.random.SeedSequence(unsigned).generate_state(1)[0])


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators of the CPU and of one device, and then put their states back."""
    generators = [torch.default_generator]
    if device.type == "cuda" and torch.cuda.is_initialized():
        index = torch.cuda.current_device() if device.index is None else device.index
        generators.append(torch.cuda.default_generators[index])
    with TURN:
        states = [generator.get_state() for generator in generators]
        for generator in generators:
            generator.manual_seed(seed)
        try:
            yield
        finally:
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)
