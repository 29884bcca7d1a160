"""Dictionaries for `ExtendedDMD`."""

from torchdmd.stages.dictionaries import Polynomial, RadialBasis, RandomFourier

__all__ = ["Polynomial", "RadialBasis", "RandomFourier"]
