"""The colour of noise: how much of each sample its neighbours predict."""

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier, power

_MOST_LAGS = {1: 32, 2: 4, 3: 3}  # along each axis; more would need more data than a crop has
# A fraction of the mean power. Quiet bands are not boosted, as a kernel's error would fill them.
_WHITENING_FLOOR = 1.0
_PREDICTION_WINDOWS = 2**13  # windows to fit the prediction on


def innovation(
    values: Tensor, observed: Tensor, reach: tuple[int, ...], floor: Tensor | float = 0.0
) -> Tensor:
    """`(B,)`: the fraction of `(B, C, *space)` values' energy that their neighbours cannot predict.

    Each sample is predicted from a window of up to `reach` samples. It is one for white noise.
    `floor` is `(B,)`: white noise of that fraction of the energy is added first.
    """
    windows = torch.stack([values, observed])
    for axis, size in enumerate(reach, 3):
        step = max(round((values[0].numel() / _PREDICTION_WINDOWS) ** (1 / len(reach))), 1)
        windows = windows.unfold(
            axis, min(size, _MOST_LAGS[len(reach)], values.shape[axis - 1]), step
        )
    rows, masks = windows.flatten(-len(reach)).flatten(2, -2)
    whole = masks.amin(2, keepdim=True) > 0
    rows = (rows * whole).cpu().double()  # smooth data makes the equations nearly singular
    gram, count, size = rows.mT @ rows, whole.flatten(1).sum(1).cpu(), rows.shape[2]
    ridge = 1e-13 + (floor.to(gram).view(-1, 1, 1) if isinstance(floor, Tensor) else floor)
    gram = gram / gram[:, :1, :1].clamp_min(1e-300) + ridge * torch.eye(size, dtype=gram.dtype)
    left = count / (count - size).clamp_min(1) / torch.linalg.inv_ex(gram)[0][:, 0, 0]
    left = left.where(count >= 2 * size, torch.inf).nan_to_num(torch.inf).to(values)
    return left.clamp_min(1e-12).clamp_max(1 + floor)


def whitening(misfit: Tensor, fourier: Fourier) -> Tensor:
    """The gain at each frequency that would make a residual white, from its `(B, C, S, …)` spectra.

    Each sensor's spectrum is smoothed to the kernel's resolution, and shared by the channels.
    """
    geometry = fourier.geometry
    taper = misfit.real.new_ones(())
    for size, length in zip(geometry.kernel_size, fourier.lengths, strict=True):
        lags = torch.arange(length, dtype=taper.dtype, device=taper.device)
        taper = taper[..., None] * (1 - lags.minimum(length - lags) / size).relu()
    correlation = torch.fft.irfftn(
        power(misfit).mean(1, keepdim=True), fourier.lengths, geometry.axes
    )
    spectrum = torch.fft.rfftn(correlation * taper, dim=geometry.axes).real.relu()
    level = spectrum.mean((2, *geometry.axes), keepdim=True).clamp_min(1e-20)
    return (spectrum / level + _WHITENING_FLOOR).rsqrt()
