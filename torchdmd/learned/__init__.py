"""A learned model and its parts."""
