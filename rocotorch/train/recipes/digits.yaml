# Motion-blurred MNIST: ρ and the 24 other scalars of the preconditioned ADMM, in each of 13 layers.
trainer:
  default_root_dir: runs/digits
  max_steps: 900
  val_check_interval: 450
  check_val_every_n_epoch: null
  limit_val_batches: 8
  log_every_n_steps: 10
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.02
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: digits
      kernel_size: [5, 5]
      layers: 13
      learn_scalars: true
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: motion
    noise: [0.0003, 0.025]
    boundary: open
    batch_size: 48
