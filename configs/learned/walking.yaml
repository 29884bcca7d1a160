# Motion capture of walking, from the CMU Graphics Lab. Give its array (runs, time, angles) as --data.source.
data:
  time_axis: 1
learn:
  steps: 48
recipe:
  delays: 3
