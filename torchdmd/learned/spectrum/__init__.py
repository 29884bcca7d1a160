"""The optimal operator on a model's learned features, and its modes."""
