"""The colour of noise: how much of each sample its neighbours predict."""

import torch
from torch import Tensor

_MOST_LAGS = {1: 32, 2: 4, 3: 3}  # along each axis; more would need more data than a crop has
_ENOUGH = 2**15  # windows to fit the prediction on


def innovation(values: Tensor, seen: Tensor, reach: tuple[int, ...]) -> Tensor:
    """`(B,)`: the share of the energy of `(B, C, *space)` values that linear prediction leaves.

    Each sample is predicted from a window of up to `reach` samples. It is one for white noise.
    """
    windows = torch.stack([values, seen])
    for axis, size in enumerate(reach, 3):
        step = max(round((values[0].numel() / _ENOUGH) ** (1 / len(reach))), 1)
        windows = windows.unfold(
            axis, min(size, _MOST_LAGS[len(reach)], values.shape[axis - 1]), step
        )
    rows, masks = windows.flatten(-len(reach)).flatten(2, -2)
    whole = masks.amin(2, keepdim=True) > 0
    rows = (rows * whole).cpu().double()  # smooth data makes the equations nearly singular
    gram, count, size = rows.mT @ rows, whole.flatten(1).sum(1).cpu(), rows.shape[2]
    gram = gram / gram[:, :1, :1].clamp_min(1e-300) + 1e-13 * torch.eye(size, dtype=gram.dtype)
    left = count / (count - size).clamp_min(1) / torch.linalg.inv_ex(gram)[0][:, 0, 0]
    return left.where(count >= 2 * size, 1).nan_to_num(1).clamp(1e-12, 1).to(values)
