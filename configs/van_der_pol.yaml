# A limit cycle. Keeping the state among the features is far worse here.
data:
  source: van_der_pol
  count: 10000
model:
  latent: 16
  hidden: [32, 32, 32, 32]
  learning_rate: 2.0e-2
trainer:
  max_epochs: 45
  check_val_every_n_epoch: 15
