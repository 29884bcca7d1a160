"""Estimates, filters and samples, for any model that describes itself as a `Process`."""
