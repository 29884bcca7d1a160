"""Simulated systems with known answers."""

from torchdmd.systems.odes import SYSTEMS
from torchdmd.systems.wake import simulate_wake

__all__ = ["SYSTEMS", "simulate_wake"]
