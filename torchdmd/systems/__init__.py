"""Simulated systems with known answers."""

from torchdmd.systems.odes import SYSTEMS, System
from torchdmd.systems.wake import Wake, simulate_wake

__all__ = ["SYSTEMS", "System", "Wake", "simulate_wake"]
