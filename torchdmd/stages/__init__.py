"""The stages of a `Chain`. Each goes both ways, between states and other coordinates."""

from torchdmd.stages.delays import Delays
from torchdmd.stages.lift import Lift
from torchdmd.stages.pod import POD
from torchdmd.stages.scale import Scale
from torchdmd.stages.stage import Stage

__all__ = ["POD", "Delays", "Lift", "Scale", "Stage"]
