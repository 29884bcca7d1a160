"""Backtests, baselines and selection. They see models only through their common interface."""
