# Vorticity behind a cylinder, from the transient onward. The test part lies on the limit cycle.
data:
  source: wake
  steps: 8
  batch_size: 8
model:
  network: conv
  hidden: [8, 16, 16]
  latent: 12
  rank: 8
  ridge: 1.0e-8
  learning_rate: 3.0e-3
trainer:
  max_epochs: 40
  check_val_every_n_epoch: 10
  log_every_n_steps: 10
