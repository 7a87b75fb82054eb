# The layers of `preset="text"`, with nothing learned but ρ in each.
trainer:
  default_root_dir: runs/text-rho
  max_steps: 200
  val_check_interval: 100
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
      kernel_size: [5, 5]
      step: {class_path: rocotorch.nn.InkStep}
      shrinkage: {class_path: rocotorch.nn.InkThreshold}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: motion
    kernel_size: [5, 5]
    noise: [0.0007, 0.04]
    boundary: open
    other_ink: true
    batch_size: 24
