"""Two ways to hold the iteration's lifted matrices, U₁ = Z + Λ₁ and U₂ = Z + Λ₂.

`Dense` stores every entry. `MatrixFree` stores the terms that the iterations have added, so its
cost grows with their number and not with the kernel's size. Both answer the same questions. In
each, P is U₁ with its columns scaled by `shrink_factor`, Q is a pair of factors, and whatever has
one value for each column is shaped like the signal, `(B, C, *grid)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier
from rocotorch.core.operators import Geometry, collapse, crop, extend, outer, spread
from rocotorch.core.proximal import Factors, per_sample

# Iteration J costs MatrixFree about as much as Dense spends on this many times J taps.
_TAPS_PER_TERM = 4


class Dense(NamedTuple):
    """U₁ and U₂, each `(B, M, L)`."""

    U1: Tensor
    U2: Tensor

    @classmethod
    def of(cls, Q: Factors, geometry: Geometry) -> "Dense":
        """The pair U₁ = U₂ = Q, with which a run starts."""
        product = outer(*Q)
        return cls(product, product)

    def column_energy(self, like: Tensor) -> Tensor:
        """The squared norm of each column of U₁."""
        return self.U1.square().sum(1).view(like.shape)

    def collapse(self, shrink_factor: Tensor, Q: Factors, geometry: Geometry) -> Tensor:
        """A(P + Q): the data that the two proximal steps predict between them."""
        space = crop(shrink_factor, geometry).shape[2:]
        return collapse(_plus_outer(self.U1 * _row(shrink_factor), Q), geometry, space)

    def advance(self, shrink_factor: Tensor, Q: Factors, g: Tensor, geometry: Geometry) -> "Dense":
        """U₁ ← Q + D + Aᵀg and U₂ ← P − D + Aᵀg, where D = (U₁ − U₂)/2."""
        spread_g = spread(g, geometry)
        U1 = _plus_outer(spread_g.add(self.U1 - self.U2, alpha=0.5), Q)
        U2 = spread_g.add(self.U2, alpha=0.5).addcmul(self.U1, _row(shrink_factor) - 0.5)
        return Dense(U1, U2)

    def primal(self, dual: Tensor, geometry: Geometry) -> Tensor:
        """Z, which follows from Λ₁ + Λ₂ + Aᵀλ₀ = 0."""
        return (self.U1 + self.U2 + spread(dual, geometry)) / 2

    def with_duals_scaled(self, ratio: Tensor, dual: Tensor, geometry: Geometry) -> "Dense":
        """The same Z, with Λ₁ and Λ₂ multiplied by `ratio`, `(B,)`."""
        z = self.primal(dual, geometry)
        return Dense(*(z.lerp(side, per_sample(ratio, z)) for side in self))

    def times_signal(self, signal: Tensor, geometry: Geometry) -> Tensor:
        """The product U₂ x, `(B, M)`, which is the power step's unscaled kernel."""
        return (self.U2 * _row(signal)).sum(2)

    def times_kernel(self, kernel: Tensor, geometry: Geometry) -> Tensor:
        """The product U₂ᵀ h for `(B, M)` taps, which is the power step's signal."""
        return kernel.unsqueeze(1) @ self.U2


def _row(columns: Tensor) -> Tensor:
    return columns.flatten(1).unsqueeze(1)


def _plus_outer(matrix: Tensor, Q: Factors) -> Tensor:
    return torch.baddbmm(matrix, Q.kernel.flatten(1).unsqueeze(2), _row(Q.signal))


class _Terms(NamedTuple):
    """The matrix Σⱼ hⱼ aⱼᵀ + Σⱼ (Aᵀgⱼ) diag(bⱼ), by its a and b, each `(J, B, C, *grid)`."""

    a: Tensor
    b: Tensor


Weight = Tensor | float


class MatrixFree(NamedTuple):
    """U₁ and U₂ as sums over the same kernels hⱼ and the same data vectors gⱼ.

    An iteration only scales columns, and adds one rank-one term and one spread vector, so this
    form is exact. Iteration J takes about 9J FFTs.
    """

    U1: _Terms
    U2: _Terms
    kernels: Tensor  # hⱼ: (J, B, M)
    responses: Tensor  # their spectra
    gs: Tensor  # gⱼ, on the signal's grid
    g_spectra: Tensor
    products: tuple[Tensor, Tensor, Tensor]  # column by column: U₁·U₁, U₁·U₂ and U₂·U₂

    @classmethod
    def of(cls, Q: Factors, geometry: Geometry) -> "MatrixFree":
        fourier, x, taps = Fourier.around(Q.signal, geometry), Q.signal, Q.kernel.flatten(1)
        terms = _Terms(x[None], torch.zeros_like(x)[None])
        energy = x.square() * per_sample(taps.square().sum(1), x)
        response = fourier.response(Q.kernel)[None]
        nothing = terms.b, fourier.forward(terms.b)
        return cls(terms, terms, taps[None], response, *nothing, (energy, energy, energy))

    def column_energy(self, like: Tensor) -> Tensor:
        return self.products[0]

    def collapse(self, shrink_factor: Tensor, Q: Factors, geometry: Geometry) -> Tensor:
        fourier, (a, b) = Fourier.around(shrink_factor, geometry), self.U1
        spectrum = (fourier.forward(shrink_factor * a) * self.responses).sum(0)
        spectrum = spectrum + fourier.forward(Q.signal) * fourier.response(Q.kernel)
        sums = fourier.filter(shrink_factor * b, fourier.response(torch.ones_like(Q.kernel[:1])))
        return crop(fourier.inverse(spectrum) + (self.gs * sums).sum(0), geometry)

    def advance(
        self, shrink_factor: Tensor, Q: Factors, g: Tensor, geometry: Geometry
    ) -> "MatrixFree":
        return self._combined(
            Q, g, geometry, (0.5, -0.5, 1.0, 1.0), (shrink_factor - 0.5, 0.5, 0.0, 1.0)
        )

    def with_duals_scaled(self, ratio: Tensor, dual: Tensor, geometry: Geometry) -> "MatrixFree":
        same, other = (per_sample((1 + sign * ratio) / 2, dual) for sign in (1, -1))
        return self._combined(None, dual, geometry, (same, other, other), (other, same, other))

    def times_signal(self, signal: Tensor, geometry: Geometry) -> Tensor:
        fourier, (a, b) = Fourier.around(signal, geometry), self.U2
        along = (a * signal).flatten(2).sum(2, keepdim=True)
        cross = (self.g_spectra * fourier.forward(b * signal).conj()).sum((0, 2))
        return (along * self.kernels).sum(0) + fourier.taps(cross).flatten(1)

    def times_kernel(self, kernel: Tensor, geometry: Geometry) -> Tensor:
        return _weighted(self.U2, self._with_kernel(kernel, geometry))

    def _with_kernel(self, taps: Tensor, geometry: Geometry) -> _Terms:
        """The product of `(B, M)` taps with each hⱼ, and with each column of each Aᵀgⱼ."""
        fourier = Fourier.around(self.gs, geometry)
        response = fourier.response(taps.unflatten(1, geometry.kernel_size))
        dots = (self.kernels * taps).sum(2)[(..., *[None] * (geometry.ndim + 1))]
        return _Terms(dots, fourier.inverse(self.g_spectra * response.conj()))

    def _combined(
        self, Q: Factors | None, g: Tensor, geometry: Geometry, *weights: Sequence[Weight]
    ) -> "MatrixFree":
        """Two sums of U₁, U₂, Q (if given) and Aᵀg, each with its `weights` on the columns."""
        g = extend(g, geometry)
        fourier, spectrum = Fourier.around(g, geometry), Fourier.around(g, geometry).forward(g)
        box = fourier.response(g.new_ones(1, *geometry.kernel_size)).conj()
        with_g = _Terms(
            fourier.inverse(spectrum * self.responses.conj()), fourier.filter(self.gs * g, box)
        )
        # The products of the summands, column by column, as an upper triangle.
        sides, (U1, mixed, U2) = (self.U1, self.U2), self.products
        gram = [[U1, mixed], [U2], [fourier.filter(g.square(), box)]]
        kernels, responses = self.kernels, self.responses
        if Q is not None:
            x, taps, response = Q.signal, Q.kernel.flatten(1), fourier.response(Q.kernel)
            with_Q = self._with_kernel(taps, geometry)
            for row, side in zip(gram, sides, strict=False):
                row.append(x * _weighted(side, with_Q))
            Q_energy = x.square() * per_sample(taps.square().sum(1), x)
            gram.insert(2, [Q_energy, x * fourier.inverse(spectrum * response.conj())])
            kernels, responses = _appended(kernels, taps), _appended(responses, response)
        for row, side in zip(gram, sides, strict=False):
            row.append(_weighted(side, with_g))

        def terms(w: Sequence[Weight]) -> _Terms:
            a, b = (w[0] * u + w[1] * v for u, v in zip(*sides, strict=True))
            a = a if Q is None else _appended(a, w[2] * Q.signal)
            return _Terms(a, _appended(b, w[-1] * torch.ones_like(g)))

        def times_gram(w: Sequence[Weight]) -> list[Tensor]:
            count = range(len(w))
            return [_dot(w, [gram[min(i, j)][abs(i - j)] for j in count]) for i in count]

        u, v = weights
        gram_u, gram_v = times_gram(u), times_gram(v)
        products = _dot(u, gram_u), _dot(v, gram_u), _dot(v, gram_v)
        gs = _appended(self.gs, g), _appended(self.g_spectra, spectrum)
        return MatrixFree(terms(u), terms(v), kernels, responses, *gs, products)


def _weighted(terms: _Terms, by: _Terms) -> Tensor:
    return (terms.a * by.a).sum(0) + (terms.b * by.b).sum(0)


def _dot(weights: Sequence[Weight], values: Sequence[Tensor]) -> Tensor:
    head, *rest = (w * value for w, value in zip(weights, values, strict=True))
    return sum(rest, start=head)


def _appended(stack: Tensor, item: Tensor) -> Tensor:
    return torch.cat([stack, item[None]])


Lifted = Dense | MatrixFree


def cheaper(geometry: Geometry, iterations: int) -> type[Lifted]:
    """The form that takes less time over a run of this length."""
    return MatrixFree if geometry.taps > _TAPS_PER_TERM * (iterations + 6) else Dense
