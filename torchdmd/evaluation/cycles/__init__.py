"""The cycles that the data itself shows, whatever a model makes of it."""
