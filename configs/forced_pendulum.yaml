# A damped pendulum under random torque, its third column. The settings are those of file.yaml.
data:
  source: forced_pendulum
  inputs: 2
  count: 500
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
