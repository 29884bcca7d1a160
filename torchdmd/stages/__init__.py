"""The stages between states and the coordinates that are fitted, one a file."""
