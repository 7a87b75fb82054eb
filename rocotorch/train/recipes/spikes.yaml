# Spikes under any short kernel: the tangent step, with ρ and seven scalars learned in each layer.
trainer:
  default_root_dir: runs/spikes
  max_steps: 1600
  val_check_interval: 400
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  precision: 32-true
model:
  learning_rate: 0.01
  kernel_weight: 3.0
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: 10
      layers: 10
      method: tangent
      starts: 1
      noise: auto
data:
  class_path: rocotorch.train.SpikesDataModule
  init_args:
    kernel_size: 10
    theta: [0.015, 0.22]
    snr: [8, 40]
    boundary: open
    smooth_share: 0.2
    batch_size: 48
