import numpy as np
import torch
from examples import picture
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from strategies import geometries, seeds
from torch.testing import assert_close

from rocotorch.core import conjugate_gradients, small_fourier
from rocotorch.core.fourier import Fourier, fast_length
from rocotorch.core.operators import Geometry, collapse, outer


@given(st.integers(1, 100_000))
def test_fast_lengths_are_scipys(length):
    assert fast_length(length) == fft.next_fast_len(length, real=True)


@given(geometries(), seeds)
def test_filtering_is_the_papers_operator_on_a_rank_one_matrix(case, seed):
    (geometry, space), rng = case, np.random.default_rng(seed)
    x = torch.from_numpy(rng.standard_normal((2, 1, *geometry.grid(space))))
    h = torch.from_numpy(rng.standard_normal((2, *geometry.kernel_size)))
    fourier = Fourier.around(x, geometry)
    response = fourier.response(h)
    lifted = outer(x, h)
    assert_close(fourier.to_data(fourier.forward(x) * response), collapse(lifted, geometry, space))
    assert_close(fourier.taps(response)[:, 0], h)


def test_filtering_taps_does_not_wrap():
    taps, fourier = torch.tensor([[[1.0, 2, 3]]]), Fourier.periodic((9,), Geometry((3,))).for_taps()
    delay = fourier.forward(torch.tensor([[[0.0, 1, 0]]]))
    assert_close(fourier.filter(taps, delay), torch.tensor([[[0.0, 1, 2]]]))


@given(seeds)
def test_conjugate_gradients_solve_a_batch_of_three_unknowns(seed):
    rng = np.random.default_rng(seed)
    root, right = (torch.from_numpy(rng.standard_normal(s)) for s in [(4, 3, 3), (4, 3, 1)])
    matrix = root @ root.mT + torch.eye(3)
    found = conjugate_gradients.solve(matrix.matmul, lambda v: v, right, (1,))
    assert_close(found, torch.linalg.solve(matrix, right), atol=1e-4, rtol=0)


@given(
    st.lists(st.tuples(st.integers(1, 4), st.integers(4, 7)), min_size=1, max_size=3),
    st.sampled_from(["open", "circular"]),
    st.sampled_from(["center", "start"]),
)
def test_matrices_give_the_same_window_transforms_as_the_fft(axes, boundary, origin):
    sizes, grid = zip(*axes, strict=True)
    x, h = picture(2, *grid).double(), picture(2, *sizes).double()
    fourier = Fourier.around(x, Geometry(sizes, boundary, origin))
    small, X = small_fourier.fastest(fourier, x), fourier.forward(x)
    assert isinstance(small, small_fourier.SmallFourier)
    assert_close(small.response(h), fourier.response(h))
    assert_close(small.taps(X), fourier.taps(X))
    assert_close(small.lags(X.abs()), fourier.lags(X.abs()))
