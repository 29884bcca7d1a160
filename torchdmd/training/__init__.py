"""From a recipe to a model, and the step that trains it. None of it needs Lightning."""
