# Shallow water over a hill, of which only the surface is seen.
data:
  source: ripples
learn:
  steps: 16
