# A frictionless pendulum, up to nearly upside down.
data:
  source: pendulum
  count: 10000
model:
  latent: 18
  keep_state: true
  ridge: 1.0e-14
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 5
