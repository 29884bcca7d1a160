# The EMPS positioning drive of Janot, Gautier and Brunot.
# Give a table of its input u and its output as --data.source.
data:
  inputs: u
  dt: 0.001
learn:
  steps: 200
