# The pulses, from three sensors.
data:
  source: pulses
learn:
  steps: 24
  sensors: [20, 100, 190]
