# The Wiener–Hammerstein circuit of Schoukens, Suykens and Ljung.
# Give a table of its input u and its output as --data.source.
data:
  inputs: u
  dt: 0.00001953
learn:
  steps: 48
