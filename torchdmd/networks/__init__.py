"""The trained networks, one a file."""
