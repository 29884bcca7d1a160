# Kuramoto–Sivashinsky chaos.
data:
  source: kuramoto
learn:
  steps: 24
