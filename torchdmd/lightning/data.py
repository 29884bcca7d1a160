"""The DataModule of every training: runs, split and scaled without leaks."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Protocol, TypeAlias, runtime_checkable

import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor

from torchdmd._support import checks, datasets, memory
from torchdmd._support.tensors import Array, Arrays, Trajectories
from torchdmd.data.meshes import Meshes
from torchdmd.data.runs import Runs, checked_sensors
from torchdmd.data.sources import Paths, Source, open_source, with_noise
from torchdmd.data.training_data import TrainingData
from torchdmd.evaluation.cases import Cases
from torchdmd.evaluation.splits import Span, Split, three_way, two_way
from torchdmd.io.inputs import find_columns
from torchdmd.io.parameters import read_parameters
from torchdmd.io.recording import Recording
from torchdmd.lightning import windows
from torchdmd.lightning.windows import Windows
from torchdmd.linalg.spread import Spread
from torchdmd.search.proposals import first_guess
from torchdmd.training.crops import Crops
from torchdmd.training.facts import ONLY_LOCAL
from torchdmd.training.recipe import Recipe, Setting
from torchdmd.training.rows import RowBatch

HOLDOUT = 0.15
_DEFAULT_STEPS = 16
_BYTES_A_VALUE = 32  # for the copies that training on raw windows holds
_VALUES_A_BLOCK = 2**14
_SAMPLED_BATCHES = 8
_ROUNDING = 1e-12  # of a feature's level. One that varies less is constant.

CutBatch: TypeAlias = RowBatch | Crops | Cases  # what `LearnedDMD` cuts for itself


@runtime_checkable
class ReducesItsData(Protocol):
    """A module whose first stages are fixed. Its batches are cut from what those give."""

    def training_batches(self, data: "TrajectoryDataModule") -> Iterable[CutBatch]: ...

    def held_out_batches(
        self, data: "TrajectoryDataModule", spans: list[Span]
    ) -> Iterable[CutBatch]: ...


class TrajectoryDataModule(TrainingData, LightningDataModule):
    """Runs for `LearnedDMD` and `KoopmanAutoencoder`, split into training, validation and test.

    Ten or more runs are split whole. Fewer are each split in time, in that order, unless they are
    too short for that. No forecast crosses a split, and all scaling is by the training part.
    Where inputs and states repeat, the held-out rows are left out of training in every repeat.

    A batch is (N, delays + steps, n + c) in the data's units. The c inputs and parameters follow
    the states, there and in `train`, `val` and `test`. `LearnedDMD` gets its batches already scaled
    and reduced, so that its data may stay on disk.

    Args:
        source: Anything that `torchdmd.learn` takes; or files; or the name of a simulation: one of
            `torchdmd.systems.SYSTEMS`, a function of `torchdmd.systems.fields`, or "wake".
        steps: The length of the forecasts. By default a system's own, else 16.
        batch_size: Windows in a batch, in each process. For `LearnedDMD`, see `Recipe`.
        count: How many runs of a system, or snapshots of the wake, to simulate.
        holdout: The share for validation, and the same again for the test.
        center: Subtract the mean. `LearnedDMD` needs that.
        seed: For the order of the batches, and for the initial states of a system.
        var: As in `torchdmd.read`, like `time_axis`, `time_column`, `dt`, `drop` and `missing`.
            Of a system, the numbers of the coordinates that are seen.
        delays: How many states precede each forecast. `LearnedDMD` takes its recipe's.
        inputs: Control inputs, as in `torchdmd.learn`; or the columns that hold them, by name or
            number, separated by commas.
        noise: Add sensor noise of this many standard deviations to a simulation.
        shape: As in `torchdmd.learn`, like `static`, `mesh`, `sensors` and `device`.
        parameters: A row for each run; or, for files, the path of a table of them.
        test_part: Without it, the split is `learn`'s: the test's share goes to training, and
            validation gets whole runs where there are five or more.
        directions: Hold each direction as its cosine and its sine, as `learn` does.
    """

    def __init__(
        self,
        source: Paths | Trajectories | Recording,
        steps: int | None = None,
        batch_size: int = 64,
        count: int | None = None,
        holdout: float = HOLDOUT,
        center: bool = True,
        seed: int = 0,
        var: str | int | None = None,
        time_axis: int | None = None,
        time_column: str | None = None,
        dt: float | None = None,
        *,
        delays: int = 1,
        inputs: str | int | Arrays | None = None,
        noise: float = 0.0,
        shape: int | Sequence[int] | None = None,
        parameters: str | os.PathLike[str] | Array | None = None,
        static: str | Arrays | None = None,
        mesh: Meshes | None = None,
        sensors: Array | None = None,
        device: torch.device | str | None = None,
        test_part: bool = True,
        drop: str | int | None = None,
        missing: str | float | None = None,
        directions: bool = False,
    ) -> None:
        LightningDataModule.__init__(self)
        self.batch_size = checks.integer("batch_size", batch_size)
        if not checks.positive("holdout", holdout) < 0.5:
            raise ValueError(f"expected holdout in (0, 0.5), got {holdout}")
        self.holdout = holdout
        self.center = bool(center)
        seed = checks.integer("seed", seed, least=-(2**63))
        self.delays = checks.integer("delays", delays)

        reading = {
            "var": None if var is None else str(var),
            "time_axis": time_axis,
            "time_column": time_column,
            "dt": dt,
            "drop": drop,
            "missing": missing,
        }
        if datasets.holds_datasets(source):
            source, inputs, static, self.unused = datasets.parted(source, inputs, static)
        elif isinstance(static, str):
            raise ValueError(
                f"static={static!r} names a variable, so give an xarray Dataset; or give the "
                "files to `torchdmd fit --learn`"
            )
        opened = open_source(source, count, seed, reading)
        self.about = dict(opened.about)
        self.notes = [*opened.notes, *self.unused]
        self.true_eigenvalues = opened.true_eigenvalues
        if steps is not None:
            self.steps = checks.integer("steps", steps)
        elif opened.steps is not None:
            self.steps = max(opened.steps + 1 - self.delays, 1)
        else:
            self.steps = _DEFAULT_STEPS
        self.length = self.delays + self.steps

        names_columns = isinstance(inputs, str | int)
        runs = Runs.of(
            opened.trajectories,
            inputs=opened.inputs if inputs is None or names_columns else inputs,
            shape=shape,
            parameters=self._parameter_values(parameters, opened),
            static=static,
            mesh=mesh,
            dt=opened.dt or dt,
            device=device,
            encodes_directions=directions and sensors is None and not names_columns,
        )
        if runs.filling is not None and not isinstance(opened.trajectories, Recording):
            self.notes.append(runs.filling.note)  # A recording's own notes have it.
        self._as_given = None if opened.is_simulated else runs
        if names_columns:
            runs = self._with_input_columns(runs, str(inputs))
        self.clean_runs = runs
        if checks.non_negative("noise", noise):
            if not opened.is_simulated:
                raise ValueError("noise is for simulated systems: your data has its own")
            states = with_noise(runs.read(runs.whole).runs(), runs.layout, noise, seed)
            runs = replace(runs, states=list(states))
        columns = None if sensors is None else checked_sensors(sensors, runs.features)
        if columns is not None:
            self.about["sensors"] = columns
        split_of = partial(self._split_of, test_part=test_part)
        TrainingData.__init__(self, runs, self.steps, seed, columns, split_of)

    @property
    def shape(self) -> list[int]:
        """The shape of one state: its grid, or (n,) with masked cells or components."""
        if math.prod(self.layout.grid) == self.runs.features:
            return list(self.layout.shape)
        return [self.runs.features]

    @cached_property
    def digest(self) -> str | None:
        """Of the content. A simulation has none, since its settings alone make it."""
        return None if self._as_given is None else self._as_given.digest()

    @cached_property
    def train(self) -> list[Tensor]:
        return _in_memory(self.runs, self.split.training)

    @cached_property
    def val(self) -> list[Tensor]:
        return _in_memory(self.runs, self.split.validation)

    @cached_property
    def test(self) -> list[Tensor]:
        return _in_memory(self.runs, self.split.test)

    @cached_property
    def shift(self) -> Tensor:
        mean = self.reduction.spread.mean.cpu()
        return mean if self.center else torch.zeros_like(mean)

    @cached_property
    def scale(self) -> Tensor:
        """The root mean square about `shift`, or 1 for a feature that is constant."""
        spread = Spread(*(values.cpu() for values in self.reduction.spread))
        squares = spread.squares / spread.rows + (spread.mean - self.shift).square()
        if self.layout.is_picture:  # Cells of a field share their units; columns need not.
            squares = squares.mean().expand_as(squares)
        return torch.where(squares.sqrt() > _ROUNDING * self.shift.abs(), squares.sqrt(), 1.0)

    @cached_property
    def input_mean(self) -> Tensor:
        """Only where it exceeds the spread: linear dynamics have no constant to cancel that."""
        spread = self.reduction.control_spread
        is_offset = spread.mean.square() > spread.squares / spread.rows
        return torch.where(is_offset & self.center, spread.mean, 0.0).cpu()

    def suggested_recipe(self, fixed: Mapping[str, Setting]) -> Recipe:
        """For `Recipe.suggest`."""
        return first_guess(self, fixed)

    def train_dataloader(self) -> Iterable[Tensor] | Iterable[CutBatch]:
        module = self._reducing_module()
        if module is not None:
            return module.training_batches(self)
        training = Windows(self.train, self.length)
        return windows.shuffled(training, self.batch_size, self.seed, self._fitting_trainer())

    def val_dataloader(self) -> Iterable[Tensor] | Iterable[CutBatch]:
        module = self._reducing_module()
        if module is not None:
            return module.held_out_batches(self, self.split.validation)
        return windows.in_order(self._validation_windows(), self.batch_size)

    def test_dataloader(self) -> Iterable[Tensor] | Iterable[CutBatch]:
        if not self.split.test:
            raise ValueError("this DataModule has no test part: it was made with test_part=False")
        module = self._reducing_module()
        if module is not None:
            return module.held_out_batches(self, self.split.test)
        return windows.in_order(Windows(self.test, self.length), self.batch_size)

    def training_pairs(self, rank: int = 0, processes: int = 1) -> Iterator[Tensor]:
        """This process's share of the training pairs, each once, with their earlier states."""
        pairs = Windows(self.train, self.delays + 1)
        ours = torch.arange(len(pairs))[rank::processes]
        block = max(_VALUES_A_BLOCK // (self.delays * self.runs.features), 64)
        return (pairs[index] for index in ours.split(block))

    def sample(self) -> Tensor:
        """Evenly spaced validation windows."""
        held_out = self._validation_windows()
        stride = len(held_out) // (_SAMPLED_BATCHES * self.batch_size) + 1
        return held_out[torch.arange(0, len(held_out), stride)]

    def _split_of(self, runs: Runs, spans: list[Span], test_part: bool) -> Split:
        lengths = [span.length for span in spans]
        if test_part:
            return three_way(lengths, self.holdout, self.length)
        # Runs at the edge of the parameters' range are for training: none can stand in.
        is_inside = runs.are_inside_the_range()
        return two_way(lengths, self.holdout, self.steps, [is_inside[span.run] for span in spans])

    def _validation_windows(self) -> Windows:
        if self.split.test:
            return Windows(self.val, self.length)
        # This split counts on a forecast's history to reach back into the training part.
        spans = [span.with_earlier(self.delays) for span in self.split.validation]
        return Windows(_in_memory(self.runs, spans), self.length)

    def _fitting_trainer(self) -> Trainer | None:
        """It stays attached after its fit, when the loaders are a user's again."""
        if self.trainer is None or self.trainer.state.status != "running":
            return None
        return self.trainer

    def _reducing_module(self) -> ReducesItsData | None:
        trainer = self._fitting_trainer()
        module = None if trainer is None else trainer.lightning_module
        return module if isinstance(module, ReducesItsData) else None

    def _parameter_values(
        self, parameters: str | os.PathLike[str] | Array | None, opened: Source
    ) -> Array | None:
        if parameters is None:
            return opened.parameters
        if not isinstance(parameters, str | os.PathLike):
            return parameters
        recording = opened.trajectories
        if not isinstance(recording, Recording):
            raise ValueError("a table of parameters goes with files: give the values themselves")
        table, note = read_parameters(Path(parameters), recording.run_names)
        self.notes.append(note)
        return table[recording.run_numbers]

    def _with_input_columns(self, runs: Runs, wanted: str) -> Runs:
        if runs.inputs is not None:
            raise ValueError("this source has its own inputs, so no columns can be named as such")
        columns = find_columns(runs.layout, wanted)
        plain = {"shape": list(runs.layout.shape), "names": None, "kept": None}
        self.about = (self.about or plain) | {"inputs": columns}
        return runs.with_input_columns(columns)


def _in_memory(runs: Runs, spans: list[Span]) -> list[Tensor]:
    """The states of each span beside its controls, on the CPU."""
    if not spans:
        return []
    if runs.places is not None:
        raise ValueError(f"{ONLY_LOCAL} of LearnedDMD, which cuts its own batches")
    size = _BYTES_A_VALUE * sum(span.length for span in spans) * runs.features
    memory.ensure(size, "Training on this data", "Use a part of it, or LearnedDMD.")
    states = runs.read(spans).runs()
    return [
        torch.cat([rows, runs.controls(span).to(rows)], 1).cpu()
        for rows, span in zip(states, spans, strict=True)
    ]
