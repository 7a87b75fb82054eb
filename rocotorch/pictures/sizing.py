"""Finding `kernel_size` for a picture's blur."""

import numpy as np
import torch

from rocotorch.core.operators import Geometry
from rocotorch.pictures.edges import pyramid, scales
from rocotorch.solver.kernels import spans
from rocotorch.solver.route import Sized
from rocotorch.solver.solution import Task

_PROBE_WINDOW = 41  # taps
_LONGEST_BLUR = 0.19  # fraction of the picture's shorter side
_MEASURABLE_SPAN = 12  # taps that a blur must span on a copy, to be measured there
_LOST_MASS = 0.015  # fraction of the kernel's sum, which may be left out at each end


def reach(kernel: np.ndarray) -> int:
    """How many taps a kernel extends from its centre, without its faint ends."""
    pairs = zip(spans(kernel, _LOST_MASS), kernel.shape, strict=True)
    return max(max(n // 2 - span.start, span.stop - 1 - n // 2) for span, n in pairs)


def of_blur(task: Task) -> Sized:
    """Search a small copy of the picture, and a larger one for as long as the blur looks tiny."""
    picture, space = torch.from_numpy(task.y)[None].mean(1, keepdim=True), task.y.shape[1:]
    longest = max(_LONGEST_BLUR * min(space), 5)
    while True:
        scale = min(_PROBE_WINDOW / longest, 1)
        window = Geometry((min(int(longest * scale) | 1, min(space) - 1 | 1),) * len(space))
        small = scales.shrunk(picture, [round(n * scale) for n in space])
        span = 2 * reach(
            pyramid.estimate(small, window, "auto", task.pool.part(0)).kernel[0].numpy()
        )
        longest = min((span + 5) / scale, longest)
        if scale == 1 or span >= _MEASURABLE_SPAN:
            return tuple(min(int(longest) | 1, n) for n in space), None
