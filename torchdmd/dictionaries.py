"""Dictionaries for `ExtendedDMD`."""

from torchdmd.modules.dictionaries import Polynomial, RadialBasis, RandomFourier

__all__ = ["Polynomial", "RadialBasis", "RandomFourier"]
