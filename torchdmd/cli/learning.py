"""What `fit --learn` adds to `fit`: parameters, sensors, and the call of `learn`."""

import contextlib
import hashlib
import shutil
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from torchdmd._support import checks
from torchdmd._support.tensors import fitting
from torchdmd.cli.console import say
from torchdmd.distributed.launch import is_first_process
from torchdmd.io.contents import listing
from torchdmd.io.inputs import Driven, undriven
from torchdmd.io.parameters import read_parameters
from torchdmd.io.recording import Recording
from torchdmd.models.calibrated import Calibrated
from torchdmd.stages.observed import Observed

if TYPE_CHECKING:
    from torchdmd.lightning.data import TrajectoryDataModule
    from torchdmd.lightning.training import Training


@dataclass(frozen=True)
class Configured:
    """What a config of `train` adds to the flags. See `torchdmd.learn`."""

    recipe: Mapping[str, Any] = field(default_factory=dict)
    trainer: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Learner:
    """Stands for a model until `fit` has learned one. Parameters follow the inputs' columns."""

    arguments: Namespace
    configured: Configured
    recording: Recording
    parameters: int
    sensors: list[int] | None
    context: int = 1
    unit: Tensor | None = None  # in which cells count by their sizes, if those differ
    # These hold the checkpoints and the events until the fit is finished.
    _work: list[Path] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        arguments: Namespace,
        configured: Configured,
        recording: Recording,
        about: dict[str, Any],
    ) -> Self:
        """Its recording has the parameters as further inputs."""
        count, sensors = 0, None
        if arguments.rank != "auto":
            configured = replace(configured, recipe={**configured.recipe, "rank": arguments.rank})
        if arguments.parameters is not None:
            names = [name for place in recording.places for name in place.run_names]
            table, note = read_parameters(arguments.parameters, names)
            count = table.shape[1]
            by_place = zip(recording.places, np.split(table, len(recording.places)), strict=True)
            *elsewhere, last = (_with_parameters(*each) for each in by_place)
            recording = replace(last, elsewhere=elsewhere, notes=[*recording.notes, note])
        if arguments.sensors is not None:
            sensors = _sensors(arguments.sensors, recording)
            about["sensors"] = sensors
        return cls(arguments, configured, recording, parameters=count, sensors=sensors)

    @property
    def holdout(self) -> float:
        """The share of its recording's trajectories that the report is to score."""
        return self.arguments.holdout

    @property
    def fewest(self) -> int:
        return (self.arguments.steps + 1) * (1 if len(self.recording.trajectories) > 2 else 2)

    def fit(self, trajectories: list[Any], *, inputs: Any, device: str) -> Calibrated:
        from torchdmd.lightning.learn import learn_by

        flags = self.arguments
        training, data = self._training(self._first_rows(trajectories), inputs, device)
        if self.recording.layout.cell_sizes is not None and data.runs.directions is None:
            self.unit = data.reduction.unit_by_size
        effort = flags.effort or 1.0
        return learn_by(
            training, data, self.configured.recipe, effort, fallback=not flags.no_fallback
        )

    def refitted(self, model: Calibrated, trajectories: list[Any], inputs: Any) -> Calibrated:
        """Its validation still holds for the same data in full."""
        with fitting(model.device):
            observed = Observed.of(trajectories, inputs, model.device, model.device)
            model.refit(observed, self.recording.dates)
        return model

    def to_save(self, model: Calibrated) -> Calibrated:
        """For one that the report shows."""
        return model

    def add_events_to(self, results: Path) -> None:
        for work in self._work:
            if (work / "tensorboard").exists():
                shutil.copytree(work / "tensorboard", results / "tensorboard", dirs_exist_ok=True)

    def remove_checkpoints(self) -> None:
        """Those of this run. Any of other runs stay."""
        for work in self._work:
            if work.exists():
                shutil.rmtree(work)
            with contextlib.suppress(OSError):
                work.parent.rmdir()

    def _first_rows(self, trajectories: list[Any]) -> Recording:
        """Its recording, with only those."""
        filling = self.recording.filling
        filling = filling and filling.of_first_rows([*map(len, trajectories)])
        return replace(self.recording, trajectories=trajectories, filling=filling)

    def _data(self, recording: Recording, inputs: Any, device: str) -> "TrajectoryDataModule":
        from torchdmd.lightning.data import TrajectoryDataModule

        flags, parameters = self.arguments, None
        if self.parameters:
            parameters = np.stack([rows[0, -self.parameters :] for rows in inputs])
            inputs = [rows[:, : -self.parameters] for rows in inputs] if flags.inputs else None
        return TrajectoryDataModule(
            recording,
            flags.steps,
            seed=checks.integer("--seed", flags.seed or 0, least=0),
            inputs=inputs,
            parameters=parameters,
            sensors=self.sensors,
            device=device,
            test_part=False,
            directions="shape" not in self.configured.recipe,
        )

    def _training(
        self, recording: Recording, inputs: Any, device: str
    ) -> "tuple[Training, TrajectoryDataModule]":
        from torchdmd.lightning.training import Training

        data = self._data(recording, inputs, device)
        work = self.arguments.out / "checkpoints" / self._name_of_the_run(str(data.digest))
        self._work.append(work)
        if is_first_process() and any(work.rglob("last.ckpt")):
            say(f"Resuming from {work}")
        training = Training(
            encoder=None,
            trainer=self.configured.trainer,
            checkpoints=work,
            logdir=work / "tensorboard",
            survives_ctrl_c=False,
        )
        return training, data

    def _name_of_the_run(self, digest: str) -> str:
        """Only the same command on the same data resumes a run. Any other starts beside it."""
        flags = self.arguments
        settings = [digest, flags.steps, flags.effort or 1.0, flags.seed or 0, self.sensors]
        settings += [
            sorted(self.configured.recipe.items()),
            self.configured.trainer.get("max_steps"),
        ]
        return hashlib.sha256(repr(settings).encode()).hexdigest()[:12]


def _with_parameters(recording: Recording, table: np.ndarray) -> Recording:
    """The runs nearest to the middle of the range come last, so that those are held out."""
    values = table[recording.run_numbers]
    states, inputs = undriven(recording.trajectories)
    spans = np.ptp(values, axis=0)
    distances = np.abs((2 * (values - values.min(0)) - spans) / np.where(spans, spans, 1)).max(1)
    order, runs = np.argsort(-distances, kind="stable"), []
    for run in order:
        fixed = np.tile(values[run], (len(states[run]), 1))
        runs.append(
            Driven(states[run], fixed if inputs is None else np.hstack([inputs[run], fixed]))
        )
    stamps = [recording.stamps[run] for run in order]
    filling = recording.filling and recording.filling.of_runs(order.tolist())
    return replace(recording, trajectories=runs, stamps=stamps, filling=filling)


def _sensors(wanted: str, recording: Recording) -> list[int]:
    names, found = recording.layout.feature_names or [], []
    for name in (each.strip() for each in wanted.split(",")):
        if name not in names and not name.lstrip("-").isdigit():
            known = f", or names among {listing(names)}" if names else ""
            raise ValueError(f"expected --sensors to be column numbers{known}; got {name!r}")
        found.append(names.index(name) if name in names else int(name))
    return found
