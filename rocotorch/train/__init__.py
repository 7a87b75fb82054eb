"""Training deblurring networks with Lightning."""

from rocotorch.train.datamodules import BlurDataModule, FolderDataModule, MNISTDataModule
from rocotorch.train.datasets import Blur
from rocotorch.train.module import DeblurModule

__all__ = ["Blur", "BlurDataModule", "DeblurModule", "FolderDataModule", "MNISTDataModule"]
