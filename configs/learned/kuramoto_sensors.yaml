# The chaos, from three sensors.
data:
  source: kuramoto
learn:
  steps: 24
  sensors: [5, 24, 47]
