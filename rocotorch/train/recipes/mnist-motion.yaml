# Motion blur with noise: a learned first kernel, and a learned prior and ρ in each layer.
trainer:
  default_root_dir: runs/mnist-motion
  max_steps: 4000
  val_check_interval: 500
  check_val_every_n_epoch: null
  limit_val_batches: 16
  gradient_clip_val: 1.0
  precision: bf16-mixed
model:
  learning_rate: 0.002
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: [5, 5]
      layers: 10
      rho: 20.0
      boundary: circular
      nonnegative: true
      nonnegative_kernel: true
      noise: 0.01
      initializer:
        class_path: rocotorch.KernelNet
        init_args: {kernel_size: [5, 5], width: 32, nonnegative_kernel: true}
      prior:
        class_path: rocotorch.ConvPrior
        init_args: {width: 48}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: motion
