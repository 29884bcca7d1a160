# Spiral waves between walls.
data:
  source: spirals
learn:
  steps: 16
