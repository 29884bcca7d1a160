"""Helpers that know nothing of DMD. Private."""
