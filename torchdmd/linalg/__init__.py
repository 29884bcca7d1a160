"""Compression, cutoffs, the dominant subspace and its backward. Private."""
