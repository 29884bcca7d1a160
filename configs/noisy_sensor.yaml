# As one_sensor.yaml, with 5% sensor noise. The test is against the clean truth.
data:
  source: van_der_pol
  var: 0
  noise: 0.05
  count: 1000
  delays: 8
  steps: 24
  batch_size: 128
model:
  latent: 16
  keep_state: true
  ridge: 1.0e-8
  learning_rate: 3.0e-3
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 4
  log_every_n_steps: 10
