"""Training deblurring networks with Lightning.

A data module (`datamodules`) draws sharp data (`datasets`) and blurs it (`blur`), or draws the
paper's problem (`spikes`). `DeblurModule` (`module`) applies a loss (`losses`) to every layer's
estimate. `command` runs the two from one of the `recipes`.
"""

from rocotorch.train.blur import Blur
from rocotorch.train.datamodules import (
    BlurDataModule,
    FolderDataModule,
    MNISTDataModule,
    PairDataModule,
)
from rocotorch.train.losses import psnr_loss, signal_loss
from rocotorch.train.module import DeblurModule
from rocotorch.train.muon import Muon
from rocotorch.train.spikes import SpikesDataModule

__all__ = [
    "Blur",
    "BlurDataModule",
    "DeblurModule",
    "FolderDataModule",
    "MNISTDataModule",
    "Muon",
    "PairDataModule",
    "SpikesDataModule",
    "psnr_loss",
    "signal_loss",
]
