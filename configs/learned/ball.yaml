# A video of a ball in a box, under two forces.
data:
  source: ball
learn:
  steps: 24
