# The paper's blur and the paper's iteration, with nothing learned but ρ in each layer.
trainer:
  default_root_dir: runs/mnist-rho
  max_steps: 1000
  val_check_interval: 250
  check_val_every_n_epoch: null
  limit_val_batches: 16
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.03
  kernel_weight: 0.0
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: [1, 9]
      layers: 10
      rho: 5.0
      method: paper
      boundary: circular
      nonnegative: true
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: paper
