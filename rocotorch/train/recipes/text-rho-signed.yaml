# The ρ of `text-rho` for signed kernels, learned on digits under the paper's blur.
trainer:
  default_root_dir: runs/text-rho-signed
  max_steps: 100
  val_check_interval: 50
  check_val_every_n_epoch: null
  limit_val_batches: 8
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.05
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: text
      kernel_size: [1, 9]
      nonnegative_kernel: false
      boundary: circular
      step: {class_path: rocotorch.nn.InkStep}
      shrinkage: {class_path: rocotorch.nn.InkThreshold}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: paper
    noise: [0.0005, 0.03]
    batch_size: 16
