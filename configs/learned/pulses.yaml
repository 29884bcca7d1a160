# Pulses on a ring, of which taller ones are faster.
data:
  source: pulses
learn:
  steps: 24
