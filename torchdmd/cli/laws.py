"""What the commands do with a law and its places. The report shows it at the last of them."""

import warnings
from dataclasses import dataclass
from typing import Any, cast

from torchdmd._support.errors import UnfamiliarWarning
from torchdmd._support.tensors import fitting
from torchdmd.cli.learning import Learner
from torchdmd.io.grid import of_the_grid
from torchdmd.io.recording import Recording, Surroundings
from torchdmd.models.calibrated import Calibrated
from torchdmd.models.directed import Directed
from torchdmd.stages.observed import Observed

_MOST_HELD_OUT = 0.5  # of the last run


def at_the_place_of(recording: Recording, law: Any) -> Any:
    """Its features are then the recording's."""
    layout, static = recording.layout, cast(Surroundings, recording.surroundings).static
    scene, grid = law.scene, of_the_grid(layout).shape
    shape = scene.shape_on(grid) if len(grid) == len(scene.grid) else scene.shape
    if [size for size in shape if size > 1] != [size for size in layout.shape if size > 1]:
        raise ValueError(
            f"expected snapshots like {scene.shape}, in which only the sizes {scene.grid} of the "
            f"grid may change; got {layout.shape}. Check --var"
        )
    mesh = None if scene.graph is None else recording
    return law.on(
        static=static if len(static) else None, mask=layout.mask.reshape(shape), mesh=mesh
    )


@dataclass
class LawLearner(Learner):
    """It learns from all places, and gives a model of the last."""

    law: Any = None

    @property
    def holdout(self) -> float:
        share = self.arguments.holdout
        return max(min(share * len(self.recording.places), _MOST_HELD_OUT), share)

    @property
    def fewest(self) -> int:
        return self.arguments.steps + 1 if self.recording.elsewhere else super().fewest

    def fit(self, trajectories: list[Any], *, inputs: Any, device: str) -> Calibrated:
        self.law = super().fit(trajectories, inputs=self._of_all_places(inputs), device=device)
        return self._at_the_last_place(trajectories, inputs)

    def refitted(self, model: Calibrated, trajectories: list[Any], inputs: Any) -> Calibrated:
        recording, device = self._first_rows(trajectories), self.law.device
        runs = self._data(recording, self._of_all_places(inputs), device).runs
        with fitting(device):
            _of_the_runs(self.law).refit(runs.read(runs.whole))
        return self._at_the_last_place(trajectories, inputs)

    def to_save(self, model: Calibrated) -> Calibrated:
        return self.law

    def _of_all_places(self, inputs: Any) -> Any:
        """From those of the last."""
        if inputs is None:
            return None
        earlier = [run for place in self.recording.elsewhere for run in place.trajectories]
        return [*(run.inputs for run in earlier), *inputs]

    def _at_the_last_place(self, trajectories: list[Any], inputs: Any) -> Calibrated:
        with warnings.catch_warnings(action="ignore", category=UnfamiliarWarning):
            there = at_the_place_of(self.recording, self.law)
        _of_the_runs(there).findings = _of_the_runs(self.law).findings
        self.unit = None
        with fitting(there.device):
            there.take_modes(Observed.of(trajectories, inputs, there.device, there.device))
        return there


def _of_the_runs(law: Any) -> Any:
    """In the coordinates of its training, where any directions are encoded."""
    return law.inner if isinstance(law, Directed) else law
