# Photographs under any blur and what cameras do: four layers find the kernel from coarse to fine,
# and three restore. Give it a folder of sharp photographs with --data.root.
trainer:
  default_root_dir: runs/photo-fast
  max_steps: 14000
  val_check_interval: 1000
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  precision: bf16-mixed
model:
  kernel_weight: 0.5
  known_kernel: 0.06
  harm_weight: 0.5
  loss: rocotorch.train.psnr_loss
  optimizer:
    class_path: rocotorch.train.Muon
    init_args: {lr: 0.002}
  network:
    class_path: rocotorch.UnrolledROCO
    init_args:
      kernel_size: [15, 15]
      layers: 7
      rho: [1.1, 1.1, 1.1, 1.1, 3.0, 3.0, 3.0]
      method: tangent
      nonnegative_kernel: true
      noise: auto
      standardize: true
      learn_data_weight: true
      grey: true
      frames: true
      step:
        - {class_path: rocotorch.nn.EdgeStep, init_args: {zoom: 0.3333, rounds: 4, reach: 15, seed: 1}}
        - {class_path: rocotorch.nn.EdgeStep, init_args: {zoom: 0.5, rounds: 4, reach: 15, seed: 2}}
        - {class_path: rocotorch.nn.EdgeStep, init_args: {zoom: 0.6667, rounds: 3, reach: 15, seed: 3}}
        - {class_path: rocotorch.nn.EdgeStep, init_args: {zoom: 1.0, rounds: 2, reach: 15, seed: 4}}
        - null
        - null
        - null
      prior:
        - null
        - null
        - null
        - null
        - &prior
          class_path: rocotorch.FactorPrior
          init_args: {width: 32, kernel_width: 16, guess_kernel: false, gradient_steps: 2, reach: 15}
        - *prior
        - *prior
data:
  class_path: rocotorch.train.FolderDataModule
  init_args:
    root: data/photos
    blur: any
    kernel_size: [15, 15]
    noise: [0.002, 0.03]
    camera_share: 0.2
    photons: [3000, 200000]
    gamma: [1.8, 2.4]
    grain: [0.2, 0.6]
    jpeg: [70, 95]
    boundary: open
    crop: [33, 65, 81, 113, 129, 165]  # with the kernel's margins, quick lengths for the FFT
    augment: true
    batch_size: 16
