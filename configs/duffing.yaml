# A damped oscillator with two wells.
data:
  source: duffing
  count: 10000
model:
  latent: 24
  hidden: [48, 48, 48]
trainer:
  max_epochs: 50
  check_val_every_n_epoch: 10
