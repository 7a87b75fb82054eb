"""`grey=True` for the layers: iterate on the channels' mean, then put the colours back."""

from torch import Tensor

from rocotorch.core import tangent
from rocotorch.core.edges import differenced
from rocotorch.core.fourier import power
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import extend
from rocotorch.core.proximal import per_sample
from rocotorch.nn.state import Iterate

_SHARPER = 4  # a sharp picture's slopes have about this many times a shaken one's energy
_KERNEL_ERROR = 0.1  # the damping that a found kernel needs where it blurs, even without noise
_REFILLS = 2  # rounds that fill in what is unseen


def grey_mean(data: Observation) -> Observation:
    """The mean of the channels, where all of them were seen."""
    seen = data.seen.amin(1, keepdim=True)
    return data._replace(y=seen * data.y.mean(1, keepdim=True), seen=seen)


def coloured(state: Iterate) -> Tensor:
    """The colour signal: the grey answer plus each channel's deblurred difference from grey."""
    data, fourier, geometry = state.source.data, state.fourier, state.form.geometry
    seen = data.seen.amin(1, keepdim=True)
    chroma = data._replace(y=seen * (data.y - data.y.mean(1, keepdim=True)), seen=seen)
    slopes = differenced(chroma, geometry).y.flatten(1).square().mean(1)
    variance = state.source.noise.square()
    rarity = variance / (_SHARPER * (slopes - 2 * variance).relu() + variance + 1e-12)
    response = fourier.response(state.kernel)
    gain = power(response)
    damping = (per_sample(rarity, gain) + _KERNEL_ERROR * (1 - gain)) * fourier.roughness(gain)
    spectrum = fourier.forward(extend(chroma.y, geometry, mode="replicate"))
    inverse = 1 / (gain + damping + 1e-6)
    for _ in range(_REFILLS):
        misfit = tangent.misfit_spectrum(spectrum * response, chroma, fourier)
        step = misfit * response.conj() - spectrum * damping
        spectrum = spectrum + step * inverse
    return state.signal + fourier.inverse(spectrum)
