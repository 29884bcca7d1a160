# The Silverbox of Wigren and Schoukens. Give its training rows as --data.source.
data:
  var: V1,V2
  inputs: V1
learn:
  steps: 48
