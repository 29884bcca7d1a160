# Air temperature over Britain, hour by hour. Give its file as --data.source.
data:
  var: x
  time_axis: 1
  dt: 3600
learn:
  steps: 6
