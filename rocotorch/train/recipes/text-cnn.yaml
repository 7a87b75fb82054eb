# The layers of `preset="text"`, each with a CNN of three convolutions as its prior, for digits alone.
trainer:
  default_root_dir: runs/text-cnn
  max_steps: 300
  val_check_interval: 300
  check_val_every_n_epoch: null
  limit_val_batches: 8
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.005
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: text
      kernel_size: [5, 5]
      prior: {class_path: rocotorch.nn.ResidualDenoiser}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: motion
    kernel_size: [5, 5]
    noise: [0.0007, 0.04]
    boundary: open
    batch_size: 24
