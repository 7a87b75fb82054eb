from rocotorch.arrays import convolve
from rocotorch.nn.initializers import CommonFactor, KernelNet
from rocotorch.nn.layers import ROCO, ADMMLayer, UnrolledROCO
from rocotorch.nn.priors import ConvPrior
from rocotorch.nn.weights import load, pretrained, save
