# Photographs of print and codes: ten preconditioned steps, each with a small CNN for the picture
# and another for the kernel. It trains on rendered scenes alone, so it needs no data.
trainer:
  default_root_dir: runs/print
  max_steps: 9000
  val_check_interval: 250
  check_val_every_n_epoch: null
  limit_val_batches: 8
  gradient_clip_val: 1.0
  precision: 32-true
model:
  kernel_weight: 1.0
  known_kernel: 0.1
  harm_weight: 0.5
  loss: rocotorch.train.psnr_loss
  optimizer:
    class_path: rocotorch.train.Muon
    init_args: {lr: 0.0025}
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      preset: print
      kernel_size: [15, 15]
data:
  class_path: rocotorch.train.PrintDataModule
  init_args:
    crop: [66, 82]  # with the kernel's margins, fast lengths for the FFT
    batch_size: 6
