# The cascaded tanks of Schoukens et al. Give their table as --data.source.
data:
  var: uEst,yEst
  inputs: uEst
  dt: 4
learn:
  steps: 48
