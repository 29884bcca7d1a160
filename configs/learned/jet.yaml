# An impinging jet, measured by PIV. Give its file as --data.source.
data:
  var: x
  time_axis: 1
  dt: 0.0005
learn:
  steps: 4
