"""The layouts of released files, which nothing else may know."""
