"""The scale that `fit` takes where the user gives none."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch

from torchdmd.io.inputs import undriven
from torchdmd.io.recording import Recording
from torchdmd.linalg.spread import Spread
from torchdmd.stages.trajectories import from_trajectories

_WIDELY = 30.0


def balance(arguments: Namespace, recording: Recording) -> list[str]:
    """Set the scale, and any centring that it needs. Gives the note that says so."""
    layout = recording.layout
    if arguments.scale is not None:
        return []
    if arguments.auto:
        arguments.scale = "none" if recording.is_field else "std"
    if not layout.mixed or arguments.scale == "std":
        return []
    states = from_trajectories(undriven(recording.trajectories)[0], torch.device("cpu"))
    spread = Spread.of(states)
    variances, means = (spread.squares / spread.rows).numpy(), spread.mean.abs().numpy()
    if layout.components:  # All cells of one variable share their unit.
        groups: Any = layout.variables()
        variances = (np.bincount(groups, variances) / np.bincount(groups).clip(1))[groups]
    sizes = np.sqrt(variances)
    # A column that is constant, or that holds only the rounding of the others, is no evidence.
    real = (sizes > 1e-7 * means) & (sizes > 1e-13 * sizes.max())
    if not real.any() or (ratio := sizes[real].max() / sizes[real].min()) < _WIDELY:
        return []
    whole = real.all() and not layout.components
    arguments.scale = "std" if whole else np.where(real, sizes, np.maximum(means, sizes.max()))
    # Scaling would magnify the offsets too. Dictionaries hold them in their features.
    centred = not (arguments.auto or arguments.kernel or arguments.dictionary)
    arguments.center |= centred
    return [
        f"The {'variables' if layout.components else 'columns'} differ in spread by a factor of "
        f"{ratio:.2g}, so each was {'centred and ' * centred}scaled (--scale none leaves them)."
    ]
