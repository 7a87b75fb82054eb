"""Training deblurring networks with Lightning.

A data module (`datamodules`) draws sharp data (`datasets`) and blurs it (`blur`), or draws the
paper's problem (`spikes`). `DeblurModule` (`module`) applies a loss (`losses`) to every layer's
estimate. `command` runs the two from one of the `recipes`, and writes the run's `outcome`.
`evaluation` scores any networks side by side.
"""

from rocotorch.train.blur import Blur
from rocotorch.train.datamodules import (
    BlurDataModule,
    FolderDataModule,
    MNISTDataModule,
    PairDataModule,
)
from rocotorch.train.evaluation import Evaluation, evaluate
from rocotorch.train.losses import psnr_loss, signal_loss
from rocotorch.train.module import DeblurModule
from rocotorch.train.muon import Muon
from rocotorch.train.print_data import PrintDataModule
from rocotorch.train.spikes import SpikesDataModule

__all__ = [
    "Blur",
    "BlurDataModule",
    "DeblurModule",
    "Evaluation",
    "FolderDataModule",
    "MNISTDataModule",
    "Muon",
    "PairDataModule",
    "PrintDataModule",
    "SpikesDataModule",
    "evaluate",
    "psnr_loss",
    "signal_loss",
]
