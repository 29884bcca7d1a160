"""The scale that `fit` takes where the user gives none."""

from argparse import Namespace

import torch

from torchdmd.io.inputs import undriven
from torchdmd.io.recording import Recording
from torchdmd.stages.default_scale import default_scale
from torchdmd.stages.trajectories import from_trajectories


def balance(arguments: Namespace, recording: Recording) -> list[str]:
    """Set the scale, and any centring that it needs. Gives the notes that say so."""
    layout = recording.layout
    if arguments.scale is not None:
        return []
    if arguments.auto and not recording.is_field:
        arguments.scale = "std"
        return []
    states = from_trajectories(undriven(recording.trajectories)[0], torch.device("cpu"))
    found = default_scale(states, layout.mixed_variables(), layout.cell_sizes)
    arguments.scale = found.scale
    notes = []
    if layout.cell_sizes is not None:
        notes.append("Its cells differ in size, and count by it (--scale none counts them alike).")
    if found.needs_centring:
        # Dictionaries hold the offsets in their features, and `select` fits its own.
        is_centred = not (arguments.auto or arguments.kernel or arguments.dictionary)
        arguments.center |= is_centred
        notes.append(
            f"The {'variables' if layout.components else 'columns'} differ in spread by a factor "
            f"of {found.ratio:.2g}, so each was {'centred and scaled' if is_centred else 'scaled'} "
            "(--scale none leaves them)."
        )
    return notes
