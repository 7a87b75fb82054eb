# Grey and colour photographs, under shake of up to 15×15 and noise. Give it a folder of sharp
# ones with --data.root; the shipped network saw the 400 training pictures of the Berkeley set.
trainer:
  default_root_dir: runs/photo
  max_steps: 5000
  val_check_interval: 500
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  precision: bf16-mixed
model:
  kernel_weight: 0.2
  loss: rocotorch.train.psnr_loss
  optimizer:
    class_path: rocotorch.train.Muon
    init_args: {lr: 0.002}
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: [15, 15]
      layers: 6
      rho: 3.0
      method: tangent
      nonnegative_kernel: true
      noise: auto
      standardize: true
      learn_data_weight: true
      initializer:
        class_path: rocotorch.EdgeKernel
        init_args: {kernel_size: [15, 15]}
      prior:
        class_path: rocotorch.FactorPrior
        init_args: {width: 48, kernel_width: 16, guess_kernel: false}
data:
  class_path: rocotorch.train.FolderDataModule
  init_args:
    root: data/photos
    blur: mixed
    kernel_size: [15, 15]
    noise: [0.002, 0.03]
    boundary: open
    crop: [34, 66, 82, 114, 130]  # with the kernel's margins, these are quick lengths for the FFT
    augment: true
    batch_size: 10
