# A video of a pendulum, 32 × 32 pixels.
data:
  source: pendulum_video
learn:
  steps: 24
