# The scalars of `text` for signed kernels, learned on digits under the paper's blur.
trainer:
  default_root_dir: runs/text-signed
  max_steps: 300
  val_check_interval: 150
  check_val_every_n_epoch: null
  limit_val_batches: 8
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.01
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: text
      kernel_size: [1, 9]
      nonnegative_kernel: false
      boundary: circular
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: paper
    noise: [0.0005, 0.03]
    batch_size: 16
