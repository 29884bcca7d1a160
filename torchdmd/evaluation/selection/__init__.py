"""`select`: candidates of several kinds, one trial for all, and their average."""
