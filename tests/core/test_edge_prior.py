import numpy as np
import torch
from hypothesis import given
from strategies import geometries, seeds
from torch.testing import assert_close

from rocotorch.core import edges
from rocotorch.core.fourier import Fourier, power


def draw(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [torch.from_numpy(rng.uniform(0.1, 1, shape)) for shape in shapes]


@given(geometries(), seeds)
def test_the_slopes_have_the_adjoint_that_is_claimed(case, seed):
    geometry, space = case
    picture, *others = draw(seed, *[(1, 2, *space)] * (1 + geometry.ndim))
    slopes = edges.gradients_of(picture, geometry.axes)
    assert_close(
        (torch.stack(slopes) * torch.stack(others)).sum(),
        (picture * edges.gradients_adjoint(others, geometry.axes)).sum(),
    )


@given(geometries(), seeds)
def test_with_slopes_minimises_its_cost(case, seed):
    geometry, space = case
    shapes = [(1, *geometry.kernel_size), *[(1, 1, *space)] * (1 + geometry.ndim)]
    kernel, y, *wanted = draw(seed, *shapes)
    fourier = Fourier.periodic(space, geometry)
    response = fourier.response(kernel)
    pull, gain = response.conj() * fourier.forward(y), power(response)
    spectrum = edges.with_gradients(pull, gain, wanted, 0.3, fourier.roughness(y), fourier)

    x = fourier.inverse(spectrum).requires_grad_()
    gaps = torch.stack(edges.gradients_of(x, geometry.axes)) - torch.stack(wanted)
    ((y - fourier.filter(x, response)).square().sum() + 0.3 * gaps.square().sum()).backward()
    assert x.grad.abs().max() < 1e-9
