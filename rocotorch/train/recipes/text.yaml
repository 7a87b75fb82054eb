# Digits, print and codes under a shake: ρ and the ten scalars of the threshold, in each of 36
# layers. The step's scalars stay fixed: learned on digits, they lose the long shakes of codes.
trainer:
  default_root_dir: runs/text
  max_steps: 300
  val_check_interval: 150
  check_val_every_n_epoch: null
  limit_val_batches: 8
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.015
  kernel_weight: 0.3
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: text
      kernel_size: [5, 5]
      layers: 36
      step: {class_path: rocotorch.nn.InkStep}
data:
  class_path: rocotorch.train.MNISTDataModule
  init_args:
    blur: motion
    kernel_size: [5, 5]
    noise: [0.0007, 0.04]
    boundary: open
    other_ink: true
    batch_size: 24
