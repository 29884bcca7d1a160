# The ball in a box, with noise of 20% of the frames' spread.
data:
  source: ball
  noise: 0.2
learn:
  steps: 24
