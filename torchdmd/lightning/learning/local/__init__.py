"""The training of a local model: its grid, its probes, its crops and its loss."""
