# Digits, print and codes under a shake: ρ and 27 other scalars in each of 36 layers, and no CNN.
# Scalars that are learned in a wide window suit a narrow one too, and not the other way round.
trainer:
  default_root_dir: runs/text
  max_steps: 500
  val_check_interval: 250
  check_val_every_n_epoch: null
  limit_val_batches: 8
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.004
  kernel_weight: 0.3
  loss: rocotorch.train.psnr_loss  # it levels off, or codes that come out exact would rule
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: text
      kernel_size: [11, 11]
      layers: 36
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: mixed
    kernel_size: [11, 11]
    noise: [0.0007, 0.04]
    boundary: open
    other_ink: true
    batch_size: 16
