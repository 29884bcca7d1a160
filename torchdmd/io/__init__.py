"""Snapshot readers and model files. Use `torchdmd.read`, `save` and `load`."""
