"""A non-negative elastic net, which spreads an event over the positions that it may have.

Under a smooth kernel, neighbouring atoms are nearly alike, and the sparsest fit picks one of them
almost by chance. The elastic net spreads the event over them, which puts it nearer the truth on
average.
"""

import numpy as np
from scipy import fft

_ELASTIC_NET_STEPS = 30  # of ADMM; on recordings, more change no score
# Times the geometric mean of the curvature; half or twice converges as well.
_RHO_OVER_CURVATURE = 8
_ELASTIC_NET_RELAXATION = 1.7  # over-relaxed, ADMM needs about half the steps


def elastic_net(
    y: np.ndarray, response: np.ndarray, passed: np.ndarray, price: float, ridge: float
) -> np.ndarray:
    """Minimise ½‖passed·(Y − H X)‖² + price·Σx + ½·ridge·‖x‖² over x ≥ 0.

    `y` is `(C, N)` and periodic. `response` and `passed` are half spectra: the kernel's, and the
    fraction of each frequency's power that counts.
    """
    length, curvature = y.shape[1], passed * np.abs(response) ** 2 + ridge
    rho = _RHO_OVER_CURVATURE * np.exp(np.log(curvature + 1e-4).mean())
    pull = (passed * response.conj() * fft.rfft(y) / (curvature + rho)).astype(np.complex64)
    keep, cut = (rho / (curvature + rho)).astype(np.float32), np.float32(price / rho)
    x, shifted = np.zeros((2, *y.shape), np.float32)  # the second is x plus the scaled dual
    for _ in range(_ELASTIC_NET_STEPS):
        shifted += _ELASTIC_NET_RELAXATION * (
            fft.irfft(pull + keep * fft.rfft(2 * x - shifted), length) - x
        )
        x = np.maximum(shifted - cut, 0)
    return x
