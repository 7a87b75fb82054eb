"""Each shipped part on its own, and the doors through which a user's parts come in."""

import numpy as np
import pytest
import torch
from examples import picture, shaken
from torch import nn
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.core import extend
from rocotorch.metrics import kernel_cosine, psnr
from rocotorch.nn import EdgeStep, FirmThreshold, LiftedStep, PursuitStep, SparseStep, TangentStep

Y = torch.tensor(rt.data.synthetic(300, 6, 0.05, snr=30, seed=0).y).float()[None, None]
PHOTO = {"method": "tangent", "nonnegative_kernel": True, "noise": "auto", "standardize": True}


class Landweber(nn.Module):
    def __init__(self):
        super().__init__()
        self.length = nn.Parameter(torch.tensor(0.3))

    def forward(self, state):
        fourier = state.fourier
        residual = extend(state.residual(), state.form.geometry)
        downhill = fourier.filter(residual, fourier.response(state.kernel).conj())
        return state._replace(signal=state.signal + self.length * downhill)


class Tapered(nn.Module):
    def __init__(self):
        super().__init__()
        self.window = nn.Parameter(torch.linspace(1, 0.5, 6))

    def forward(self, kernel):
        return kernel * self.window


def test_a_users_step_and_kernel_prior_train_compile_and_load(tmp_path):
    def make():
        return rt.UnrolledROCO(6, 2, step=Landweber(), kernel_prior=Tapered(), learn_rho=False)

    net = make()
    net(Y).square().sum().backward()
    assert net.layers[1].step.length.grad != 0 and net.layers[0].kernel_prior.window.grad.any()
    assert net.layers[0].step is not net.layers[1].step
    torch.optim.SGD(net.parameters(), 1e-3).step()
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(Y), net(Y))
    rt.save(net, tmp_path / "net.safetensors")
    with pytest.raises(ValueError, match="into="):
        rt.load(tmp_path / "net.safetensors")
    assert_close(rt.load(tmp_path / "net.safetensors", into=make())(Y), net(Y))


@pytest.mark.parametrize("door", ["step", "kernel_prior"])
def test_a_part_that_returns_the_wrong_thing_is_named(door):
    part = nn.Identity()
    part.forward = lambda given: torch.zeros(3)
    with pytest.raises((TypeError, ValueError), match=f"the {door} must return"):
        rt.ROCO(6, 2, **{door: part})(Y)


@pytest.mark.parametrize(("method", "step"), [("roco", LiftedStep), ("tangent", TangentStep)])
def test_a_method_is_its_step(method, step):
    given = rt.ROCO(6, 3, method=method, step=step())
    assert_close(given(Y), rt.ROCO(6, 3, method=method)(Y))


@pytest.mark.parametrize("step", [SparseStep, PursuitStep])
def test_the_sparse_steps_explain_most_of_y(step):
    state = rt.ROCO(6, 1, method="tangent", starts=1).start(Y)
    state = state._replace(threshold=state.scale / 4)
    before = state.residual().norm()
    for _ in range(4):
        state = step()(state)
    assert state.residual().norm() < 0.6 * before


def test_the_firm_threshold_keeps_large_values_whole_and_drops_small_ones():
    kept = FirmThreshold(8.0)(torch.tensor([0.1, 5.0]), torch.tensor(1.0))
    assert_close(kept, torch.tensor([0.0, 5.0]), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("method", "prior"),
    [("tangent", lambda: rt.FactorPrior(2, 4, 4)), ("roco", lambda: rt.ConvPrior(2, 4))],
)
def test_a_learned_prior_maps_an_iterate_and_every_weight_learns(method, prior):
    net = rt.UnrolledROCO((3, 3), 1, method=method, nonnegative_kernel=True)
    state, part = net.start(picture(2, 1, 12, 12)), prior()
    after = part(part(net.layers[0](state)))
    assert after.signal.shape == state.signal.shape
    assert_close(after.kernel.sum((1, 2)), torch.ones(2))
    (after.signal.square().sum() + after.kernel.square().sum()).backward()
    assert all(weight.grad.any() for weight in part.parameters())


def test_untrained_edge_steps_find_a_shake():
    y, _, h = shaken(128, 9)
    steps = [EdgeStep(zoom, 4) for zoom in (0.5, 0.7, 1)]
    net = rt.UnrolledROCO((11, 11), 3, step=steps, rho=1.1, **PHOTO)
    found = net.solve(torch.tensor(y).float()[None, None]).kernel[0].detach()
    # Untrained steps draw the path too thick: eight shakes give 0.75 to 0.81, and no blur 0.49.
    assert kernel_cosine(found.numpy(), h) > 0.75


def test_grey_gives_equal_channels_the_answer_for_one():
    y, net = picture(2, 1, 20, 24), rt.UnrolledROCO((5, 5), 2, grey=True, **PHOTO)
    assert_close(net(y.repeat(1, 3, 1, 1)), net(y).repeat(1, 3, 1, 1), atol=1e-4, rtol=0)


def test_photo_fast_sharpens_colours_with_a_gradient_through_its_kernel():
    sharp = rt.data.photograph()[:, 60:220, 170:330]
    y = rt.convolve(sharp, h := rt.data.motion_kernel((11, 11), seed=1))[:, 8:-8, 8:-8]
    blurred = torch.tensor(y + 0.005 * np.random.default_rng(0).standard_normal(y.shape)).float()
    blurred.requires_grad_()
    result = rt.pretrained("photo-fast").solve(blurred[None])
    before, after = (
        psnr(x, sharp[:, 8:-8, 8:-8], aligned=False) for x in (y, result.signal[0].detach().numpy())
    )
    assert after > before + 2 and kernel_cosine(result.kernel[0].detach().numpy(), h) > 0.8
    (slope,) = torch.autograd.grad(result.kernel.square().sum(), blurred)
    assert slope.isfinite().all() and slope.any()


@pytest.mark.parametrize(
    "y",
    [
        torch.zeros(1, 3, 20, 20),
        picture(2, 1, 3, 5),
        picture(1, 3, 30, 30).where(picture(1, 3, 30, 30) < 0.6, torch.nan),
    ],
)
def test_photo_fast_stays_finite(y):
    y = y.clone().requires_grad_()
    (output := rt.pretrained("photo-fast")(y)).sum().backward()
    assert output.isfinite().all() and y.grad.isfinite().all()
