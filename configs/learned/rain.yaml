# Rain radar. Give its file as --data.source.
data:
  var: x
  time_axis: 1
  dt: 300
learn:
  steps: 6
