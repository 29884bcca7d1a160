# The shocks, from three sensors.
data:
  source: burgers
learn:
  steps: 24
  sensors: [130, 230, 330]
