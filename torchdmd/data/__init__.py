"""Runs as a training takes them: checked, split, scaled and reduced."""
