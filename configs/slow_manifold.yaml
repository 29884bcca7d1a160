# The state and one learned feature, which has to become x₁². Rates: −0.05, −0.1 and −1.
data:
  source: slow_manifold
  count: 10000
  batch_size: 32
  center: false  # a shifted origin would need a constant feature as well
model:
  latent: 1
  keep_state: true
  ridge: 1.0e-14
trainer:
  max_epochs: 15
  check_val_every_n_epoch: 5
