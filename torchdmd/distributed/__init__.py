"""All that knows of other processes. Partial results are merged here and nowhere else."""
