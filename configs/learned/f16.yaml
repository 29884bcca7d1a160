# The F-16 on a shaker, of Noël and Schoukens.
# Give a table of its input u and its outputs as --data.source.
data:
  inputs: u
  dt: 0.0025
learn:
  steps: 48
