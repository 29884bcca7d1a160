# python -m experiments.deep_forecaster fit --config configs/experiments/etth1.yaml
seed_everything: 0
trainer:
  max_epochs: 6
  default_root_dir: runs/etth1
  callbacks:
    - class_path: torchdmd.lightning.SpectrumLogger
      init_args: {dt: 1.0}  # days
    - class_path: ModelCheckpoint
      init_args: {monitor: val_mse}
