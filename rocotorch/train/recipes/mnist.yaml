# Digits at any scale, offset and noise, under shake of up to 9×9.
trainer:
  default_root_dir: runs/mnist
  max_steps: 9000
  val_check_interval: 500
  check_val_every_n_epoch: null
  limit_val_batches: 16
  gradient_clip_val: 1.0
  precision: bf16-mixed
model:
  kernel_weight: 0.4
  loss: rocotorch.train.psnr_loss
  optimizer:
    class_path: rocotorch.train.Muon
    init_args: {lr: 0.002}  # learning_rate, if given, replaces this
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: [9, 9]
      layers: 8
      rho: 3.0
      method: tangent
      nonnegative_kernel: true
      noise: auto
      standardize: true
      learn_data_weight: true
      prior:
        class_path: rocotorch.FactorPrior
        init_args: {width: 48, kernel_width: 32}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: mixed
    kernel_size: [9, 9]
    noise: [0.004, 0.12]
    boundary: open
