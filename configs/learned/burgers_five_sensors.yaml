# The shocks, from five sensors. A history may have NaN for one that has failed.
data:
  source: burgers
learn:
  steps: 24
  sensors: [50, 150, 250, 350, 450]
