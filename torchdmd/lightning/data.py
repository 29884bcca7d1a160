"""Windows of trajectories, split and normalised without leaks."""

import cmath
import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, RandomSampler

from torchdmd._support import checks, memory
from torchdmd.evaluation.splits import three_way
from torchdmd.io.inputs import find_columns, other_columns
from torchdmd.io.layout import Layout
from torchdmd.io.reader import read
from torchdmd.linalg.delays import stretch_starts, stretches_at
from torchdmd.stages.trajectories import from_trajectories
from torchdmd.systems import SYSTEMS, simulate_wake

_DEFAULT_STEPS = 16


class Windows(Dataset[Tensor]):
    """Every stretch of `length` snapshots, cut when it is asked for."""

    def __init__(self, trajectories: Sequence[Tensor], length: int) -> None:
        self.rows = torch.cat(list(trajectories))
        self.starts = stretch_starts([len(states) for states in trajectories], length)
        self.length = length

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Tensor:
        return stretches_at(self.rows, self.starts[index], self.length)

    def __getitems__(self, indices: list[int]) -> Tensor:
        return self[torch.tensor(indices)]


def _already_batched(batch: Any) -> Any:
    return batch


class TrajectoryDataModule(LightningDataModule):
    """Batches (N, delays + steps, n + c) in the data's units, and its training part's scaling.

    Any c inputs follow the states, in batches and in `train`, `val` and `test`.
    Ten or more trajectories are split whole. Fewer are each split in time: training first, then
    validation, then test; unless they are too short for that. No window crosses a split.

    Args:
        source: A name from `torchdmd.systems.SYSTEMS`, "wake", files, or trajectories in memory.
        steps: The length of the rollouts. By default a system's own, else 16.
        batch_size: Windows in a batch, in each process.
        count: How many trajectories of a system, or snapshots of the wake, to simulate.
        holdout: The share for validation, and the same again for the test.
        center: Subtract the mean. Without it, the origin stays where it is.
        seed: For the initial states of a system.
        var: As in `torchdmd.read`, like `time_axis`, `time_column` and `dt`. Of a system, the
            numbers of the coordinates that are seen.
        delays: How many states precede each rollout.
        inputs: The columns that are control inputs, by name or number, separated by commas.
        noise: Add sensor noise of this many standard deviations to a system.
    """

    layout: Layout

    def __init__(
        self,
        source: Any,
        steps: int | None = None,
        batch_size: int = 64,
        count: int | None = None,
        holdout: float = 0.15,
        center: bool = True,
        seed: int = 0,
        var: str | int | None = None,
        time_axis: int | None = None,
        time_column: str | None = None,
        dt: float | None = None,
        *,
        delays: int = 1,
        inputs: str | int | None = None,
        noise: float = 0.0,
    ) -> None:
        super().__init__()
        self.batch_size = checks.integer("batch_size", batch_size)
        if not checks.positive("holdout", holdout) < 0.5:
            raise ValueError(f"expected holdout in (0, 0.5), got {holdout}")
        self.holdout = holdout
        self.notes: list[str] = []
        self.true_eigenvalues: list[complex] | None = None
        self.dt = 1.0 if dt is None else checks.positive("dt", dt)
        self.steps = _DEFAULT_STEPS
        self.about: dict[str, Any] = {}
        self.delays, self.controls = checks.integer("delays", delays), 0
        self.digest: str | None = None  # of the content, unless the settings alone make it
        var = None if var is None else str(var)
        options = {"var": var, "time_axis": time_axis, "time_column": time_column, "dt": dt}
        trajectories = self._load(source, count, seed, options)
        if inputs is not None:
            trajectories = self._move_inputs_last(trajectories, str(inputs))
        self.steps = self.steps if steps is None else checks.integer("steps", steps)
        self.length, n = self.delays + self.steps, trajectories[0].shape[1] - self.controls
        self.truth = three_way(trajectories, holdout, self.length).parts[2]
        if checks.non_negative("noise", noise):
            if self.digest is not None:
                raise ValueError("noise is for simulated systems: your data has its own")
            trajectories = _with_noise(trajectories, n, noise, seed)
        (self.train, self.val, self.test), in_time = three_way(trajectories, holdout, self.length)
        # What precedes each test part in time, if anything does.
        self.whole = trajectories if in_time else None

        rows = torch.cat(self.train)[:, :n].double()
        self.shift = rows.mean(0) if center else torch.zeros_like(rows[0])
        # The linear dynamics have no constant that could cancel an offset on an input.
        u = torch.cat([run[:-1, n:] for run in self.train]).double()
        self.input_mean = u.mean(0) * (2 * u.mean(0) ** 2 > u.square().mean(0)) * center
        spread = (rows - self.shift).square().mean(0)
        # Cells of a field share their units; columns of a table need not.
        spread = spread.mean().expand_as(spread) if self.layout.is_picture else spread
        self.scale = torch.where(spread > 1e-24 * self.shift**2, spread.sqrt(), 1.0)

    @property
    def shape(self) -> list[int]:
        """The shape of one state: its grid, or (n,) with masked cells or components."""
        whole = math.prod(self.layout.grid) == len(self.shift)
        return list(self.layout.shape) if whole else [len(self.shift)]

    def train_dataloader(self) -> DataLoader[Tensor]:
        return self._loader(self.train, shuffle=True)

    def val_dataloader(self) -> DataLoader[Tensor]:
        return self._loader(self.val, shuffle=False)

    def test_dataloader(self) -> DataLoader[Tensor]:
        return self._loader(self.test, shuffle=False)

    def training_pairs(self, rank: int = 0, processes: int = 1) -> Iterator[Tensor]:
        """This process's share of the training pairs, each once, with their earlier states."""
        pairs = Windows(self.train, self.delays + 1)
        ours = torch.arange(len(pairs))[rank::processes]
        return (
            pairs[index] for index in ours.split(max(2**14 // (self.delays * len(self.shift)), 64))
        )

    def sample(self) -> Tensor:
        """Evenly spaced validation windows."""
        windows = Windows(self.val, self.length)
        return windows[torch.arange(0, len(windows), len(windows) // (8 * self.batch_size) + 1)]

    def _move_inputs_last(self, trajectories: list[Tensor], wanted: str) -> list[Tensor]:
        columns = find_columns(self.layout, wanted)
        plain = {"shape": list(self.layout.shape), "names": None, "kept": None}
        self.about = (self.about or plain) | {"inputs": columns}
        states, self.layout = other_columns(self.layout, columns)
        self.controls = len(columns)
        return [rows[:, states + columns] for rows in trajectories]

    def _loader(self, part: list[Tensor], shuffle: bool) -> DataLoader[Tensor]:
        windows = Windows(part, self.length)
        # A last, small batch would give a poor fit.
        drop = shuffle and len(windows) >= 8 * self.batch_size
        return DataLoader(
            windows,
            self.batch_size,
            sampler=RandomSampler(windows) if shuffle else None,
            collate_fn=_already_batched,
            drop_last=drop,
            # A resumed run starts its loader earlier, so that must not draw from the epoch's seed.
            generator=torch.Generator(),
        )

    def _load(self, source: Any, count: int | None, seed: int, options: Any) -> list[Tensor]:
        if isinstance(source, str) and source in SYSTEMS:
            system = SYSTEMS[source]
            states = system.simulate(count or 3000, seed)
            if options["var"] is not None:
                states = states[..., find_columns(Layout(states.shape[2:]), options["var"], "var")]
            self.layout, self.dt = Layout(states.shape[2:]), system.dt
            self.steps = max(system.steps + 1 - self.delays, 1)
            self.true_eigenvalues = [cmath.exp(r * system.dt) for r in system.rates] or None
            return list(states)
        if isinstance(source, str) and source == "wake":
            fields, self.dt = simulate_wake(*([count] if count else []))
            self.layout = Layout(fields.shape[1:])
            return [fields.flatten(1)]
        first = source[0] if isinstance(source, list | tuple) and source else source
        layout = None
        if isinstance(first, str | os.PathLike):
            recording = read(source, **options)
            source, layout, self.dt = recording.trajectories, recording.layout, recording.dt
            self.about = recording.about({k: v for k, v in options.items() if k != "dt"})
            self.notes = recording.notes
        snapshots = from_trajectories(source, torch.device("cpu"), "cpu")
        if snapshots.dtype.is_complex:
            raise ValueError("the networks take real data: make two features of each complex one")
        size = 32 * snapshots.rows * snapshots.features
        memory.ensure(size, "Training on this data", "Use a part of it.")
        snapshots.require_finite()
        self.layout = layout or Layout((snapshots.features,))
        rows, lengths = (
            snapshots.read(0, snapshots.rows).contiguous(),
            list(snapshots.lengths or []),
        )
        digest = hashlib.sha256(repr((lengths, self.dt, self.layout.names)).encode())
        digest.update(rows.numpy().data)
        self.digest = digest.hexdigest()
        return list(rows.split(lengths))


def _with_noise(trajectories: list[Tensor], n: int, noise: float, seed: int) -> list[Tensor]:
    rows, generator = torch.cat(trajectories), torch.Generator().manual_seed(seed)
    draws = torch.randn(len(rows), n, dtype=rows.dtype, generator=generator)
    rows[:, :n] += noise * rows[:, :n].std(0) * draws
    return list(rows.split([*map(len, trajectories)]))
