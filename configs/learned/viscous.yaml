# Burgers' equation, with a viscosity and a drift for each run.
data:
  source: viscous
learn:
  steps: 24
