# The paper's blur: an algebraic first kernel, and a learned prior and ρ in each layer.
trainer:
  default_root_dir: runs/mnist-paper
  max_steps: 1000
  val_check_interval: 250
  check_val_every_n_epoch: null
  limit_val_batches: 16
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.002
  kernel_weight: 0.0
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: [1, 9]
      layers: 8
      rho: 20.0
      boundary: circular
      nonnegative: true
      initializer:
        class_path: rocotorch.CommonFactor
        init_args: {kernel_size: [1, 9]}
      prior:
        class_path: rocotorch.ConvPrior
        init_args: {width: 16}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: paper
