# Bumps that steepen into shocks.
data:
  source: burgers
learn:
  steps: 24
