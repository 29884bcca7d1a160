"""From rows of text cells to features, whatever file they came from."""
