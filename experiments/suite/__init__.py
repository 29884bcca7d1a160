"""The suite of learning tasks. `python -m experiments.suite --help` says how to run it."""
