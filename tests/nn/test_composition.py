"""Any steps in any order, under any prior; and kernels that are known, or roughly known."""

import itertools

import pytest
import torch
from examples import picture, shaken_digits
from torch.testing import assert_close

import rocotorch as rt
from rocotorch import nn
from rocotorch.metrics import psnr

pytestmark = pytest.mark.filterwarnings("ignore:this layer assumes", "ignore:TangentStep makes")
STEPS = {
    "lifted": nn.LiftedStep,
    "tangent": nn.TangentStep,
    "sparse": nn.SparseStep,
    "pursuit": nn.PursuitStep,
    "preconditioned": nn.PreconditionedStep,
    "ink": nn.InkStep,
    "edge": lambda: nn.EdgeStep(1, 1, 2),
}
PRIORS = {
    "conv": lambda: nn.ConvPrior(2, 2),
    "factor": lambda: nn.FactorPrior(2, 2, 2),
    "residual": lambda: nn.ResidualDenoiser(2, 2),
}
LAYERS = {
    "plain": lambda size: rt.ROCO(size, 3),
    "paper": lambda size: rt.ROCO(size, 3, method="paper"),
    "tangent": lambda size: rt.UnrolledROCO(size, 2, method="tangent"),
    "spikes": lambda size: rt.ROCO(size, 3, preset="spikes", method="tangent"),
    "preconditioned": lambda size: rt.ROCO(size, 3, method="preconditioned"),
    "digits": lambda size: rt.ROCO(size, 3, preset="digits"),
    "text": lambda size: rt.ROCO(size, 3, preset="text"),
    "one layer": rt.ADMMLayer,
}


def runs_both_ways(network):
    y = shaken_digits(1)[0][..., 6:22, 6:22].clone().requires_grad_()
    (x := network(y)).square().sum().backward()
    return x.shape == y.shape and x.isfinite().all() and y.grad.isfinite().all()


@torch.no_grad()
def misfits(network):
    """The relative misfit after each layer, from a start that explains only half of y."""
    y = shaken_digits(1)[0][..., 6:22, 6:22]
    state = network.start(y)
    state, found = state._replace(signal=0.5 * state.signal), []
    for layer in [torch.nn.Identity(), *network.layers]:
        found.append(float((state := layer(state)).residual().norm() / state.data.y.norm()))
    return found


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(STEPS, 2)))
def test_any_step_follows_any_other(first, second, request):
    if (first, second) == ("edge", "pursuit"):
        reason = "EdgeStep fits only h, and one round of pursuit cannot fit a dense stroke"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    steps = [STEPS[name]() for name in (first, second, first)]
    network = rt.UnrolledROCO((3, 3), 3, step=steps, nonnegative_kernel=True, rho=20)
    first_misfit, *_, last_misfit = misfits(network)
    assert runs_both_ways(network) and last_misfit < first_misfit


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("step", STEPS)
def test_any_step_takes_any_prior(step, prior):
    parts = {"step": STEPS[step](), "prior": PRIORS[prior]()}
    assert runs_both_ways(rt.UnrolledROCO((3, 3), 2, **parts, nonnegative_kernel=True, noise=0.01))


@pytest.mark.parametrize("preset", ["text", "spikes"])
@pytest.mark.parametrize("step", STEPS)
def test_any_step_runs_under_a_preset(step, preset):
    options = {"preset": preset, "step": STEPS[step](), "nonnegative_kernel": True}
    assert runs_both_ways(rt.UnrolledROCO((3, 3), 2, **options))


def test_the_plain_tangent_step_warns_under_the_text_preset():
    with pytest.warns(UserWarning, match="grey pixels"):
        rt.ROCO((5, 5), preset="text", step=nn.TangentStep())


def test_the_constructor_says_why_parts_do_not_suit():
    with pytest.raises(ValueError, match="nonnegative_kernel"):
        rt.ROCO((3, 3), step=nn.EdgeStep())
    with pytest.raises(ValueError, match="one kernel"):
        rt.ROCO(5, n_kernels=2, step=nn.InkStep())


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("name", LAYERS)
def test_a_known_kernel_is_held_and_has_a_gradient(name, ndim):
    h = picture(2, *[3] * ndim) + 0.1
    y = rt.convolve(1.0 * (picture(2, 1, *[(600, 24, 14)[ndim - 1]] * ndim) > 0.95), h[1])
    h = (h / h.flatten(1).sum(1).view(-1, *[1] * ndim)).requires_grad_()
    layer = LAYERS[name]((3,) * ndim)
    assert_close(layer.solve(y, h).kernel, h)
    assert_close(layer(y, h[1])[1], layer(y, h)[1], atol=1e-4, rtol=1e-3)
    for x in (layer(y, h), layer(y, initial_kernel=h)):
        (slope,) = torch.autograd.grad(x.square().sum(), h)
        assert slope.isfinite().all() and slope.any()


@torch.no_grad()
def test_a_known_kernel_helps_whatever_its_window_and_units():
    (y, x, h), network = shaken_digits(12), rt.pretrained("text", kernel_size=(7, 7))
    assert psnr(network(y, h), x, 2, aligned=False).mean() > 33
    assert_close(network(y, 1000 * h), network(y, h), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (torch.ones(7, 7), "larger than"),
        (torch.zeros(3, 3), "all zero"),
        (torch.full((3, 3), torch.nan), "finite"),
        (torch.ones(5, 3, 3), "batch"),
    ],
)
def test_a_bad_kernel_is_named(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        rt.ROCO((5, 5), 1)(picture(2, 1, 12, 12), kernel)
