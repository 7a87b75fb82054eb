"""The lifted ADMM with a weighted norm in its penalty, which makes ten iterations enough.

The paper's Z step measures the distance from Z to its copies in the Frobenius norm. It spreads the
misfit over all M taps, and the rank-one projection then discards all but about 1/M of it. ADMM
allows any weighted norm there. We merge the copies P and Q into one, Q = x hᵀ, and solve::

    Z = argmin (μ/2)‖y − A Z‖² + (ρ/2)‖Z − C‖²_W,   where   C = Q − Λ   and
    W⁻¹(Δ) = ε Δ + a Δ h hᵀ + b x xᵀ Δ.

With a = b = 0 this is the paper's norm, and as ε → 0, Z moves only along the rank-one matrices.
With capitals for spectra and e = y − A C, the solution is::

    D  = 1 / (ε M + a |H|² + ρ/μ)
    δh = (T + I/b)⁻¹ g      T is the Toeplitz matrix of ifft(|X|² D), and g = ifft(X* D E)
    R  = D (E − X δH)
    δx = a · ifft(H* R)
    Z  = C + δx hᵀ + x δhᵀ + ε Aᵀ r.

The Q step applies the priors to x + δx and to h + δh. The next Z step needs only A Λ, which is one
vector, so no lifted matrix is stored. `rocotorch.nn.PreconditionedStep` is the layer.

Spectra are `(B, C, *frequencies)`. The C channels share the kernel.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from rocotorch.core import conjugate_gradients
from rocotorch.core.fourier import Fourier, power
from rocotorch.core.operators import last_axes

Scalar = Tensor | float
_MOST_DENSE_TAPS = 256  # up to here, multiplying by the matrix T is faster than an FFT


def denominator(H: Tensor, damping: Scalar, a: float = 1.0) -> Tensor:
    """D, where `damping` is ε M + ρ/μ."""
    return torch.add(damping, power(H), alpha=a).reciprocal()


def kernel_update(
    X: Tensor, E: Tensor, D: Tensor, ridge: Scalar, fourier: Fourier, steps: int
) -> Tensor:
    """δh, `(B, *kernel_size)`, by `steps` of conjugate gradients.

    `ridge` is 1/b as a multiple of T's diagonal, which makes it independent of the data's scale.
    """
    sizes = fourier.geometry.kernel_size
    lags = fourier.lags((power(X) * D).sum(1))
    g = fourier.taps((X.conj() * E * D).sum(1))
    diagonal = lags[last_axes([slice(k - 1, k) for k in sizes])].clamp_min(1e-12)
    T = _toeplitz(lags / diagonal, fourier)
    return conjugate_gradients.solve(
        lambda v: T(v) + ridge * v, lambda v: v, g / diagonal, fourier.geometry.axes, steps
    )


def signal_update(H: Tensor, E: Tensor, D: Tensor, a: Scalar = 1.0) -> Tensor:
    """The spectrum of δx. `E` is the error after the kernel's update, E − X δH."""
    return H.conj() * E * (a * D)


def _toeplitz(lags: Tensor, fourier: Fourier) -> Callable[[Tensor], Tensor]:
    """Multiplication by the matrix whose entry (i, j) is the value of `lags` at lag i − j."""
    geometry = fourier.geometry
    if geometry.taps > _MOST_DENSE_TAPS:
        response = fourier.toeplitz_response(lags)
        return lambda v: fourier.for_taps().filter(v, response)
    for axis, size in enumerate(geometry.kernel_size, 1):
        lags = lags.unfold(axis, size, 1)
    T = lags.flip(geometry.axes).reshape(-1, geometry.taps, geometry.taps)
    return lambda v: (v.flatten(1)[:, None] @ T).view(v.shape)  # T is symmetric
