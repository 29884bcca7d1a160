"""The chain, its recipes, and models that are made of several fits."""
