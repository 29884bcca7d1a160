"""Studies and benchmarks behind the figures in docs/. Run one as `python -m experiments.NAME`."""
