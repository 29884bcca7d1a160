# The Burgers benchmark of gLaSDI: whole runs from their first state.
data:
  source: lasdi_burgers
  holdout: 0
learn:
  steps: 1000
