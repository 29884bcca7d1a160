# A video of flags in the wind. Give its file as --data.source.
data:
  var: x
  time_axis: 1
  dt: 0.04
learn:
  steps: 4
