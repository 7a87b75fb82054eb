# Motion-blurred MNIST: six layers of the preconditioned ADMM that learn one ρ each, and nothing else.
trainer:
  default_root_dir: runs/digits-rho
  max_steps: 300
  val_check_interval: 150
  check_val_every_n_epoch: null
  limit_val_batches: 8
  log_every_n_steps: 10
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.05
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: digits
      kernel_size: [5, 5]
      layers: 6
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: motion
    noise: [0.001, 0.01]
    boundary: open
    batch_size: 32
