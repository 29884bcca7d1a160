# Kolmogorov flow on a periodic square.
data:
  source: turbulence
learn:
  steps: 8
