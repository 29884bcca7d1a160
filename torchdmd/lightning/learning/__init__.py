"""`learn`: the task, the choices made from its data, the training, and the verdict."""
