# The shocks, with NaN in any cells. Give their array (runs, time, cells) as --data.source.
data:
  time_axis: 1
learn:
  steps: 24
