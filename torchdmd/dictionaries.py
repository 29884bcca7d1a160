"""Dictionaries for `ExtendedDMD`."""

from torchdmd.observables.dictionaries import Polynomial, RadialBasis, RandomFourier

__all__ = ["Polynomial", "RadialBasis", "RandomFourier"]
