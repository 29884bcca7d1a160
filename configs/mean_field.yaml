# The mean-field model of a cylinder wake, started on its slow manifold.
data:
  source: mean_field
  count: 10000
model:
  latent: 17
  keep_state: true
  ridge: 1.0e-14
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 5
