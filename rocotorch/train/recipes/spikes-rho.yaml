# Spikes under any short kernel: the paper's iteration, with ρ and three scalars learned in each layer.
trainer:
  default_root_dir: runs/spikes-rho
  max_steps: 800
  val_check_interval: 200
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
      layers: 30
      starts: 1
      noise: auto
      learn_data_weight: true
data:
  class_path: rocotorch.train.SpikesDataModule
  init_args:
    kernel_size: 10
    snr: [15, 40]
    boundary: open
    batch_size: 24
