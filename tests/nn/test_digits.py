"""`preset="digits"`, and the tools for studying the ADMM."""

import pytest
import torch
from examples import picture, shaken_digits
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.applications.text import digit_constants
from rocotorch.metrics import psnr

Y, X, H = shaken_digits(16)


def gain(signal, y=Y):
    return float((psnr(signal.detach(), X, 2) - psnr(y, X, 2)).mean())


@pytest.mark.parametrize("boundary", ["circular", "open"])
def test_the_fixed_layer_and_the_trained_one_deblur_digits(boundary):
    fixed = gain(rt.ROCO((5, 5), preset="digits", boundary=boundary)(Y))
    assert 12 < fixed < gain(rt.pretrained("digits", boundary=boundary)(Y))


def test_the_fixed_layer_finds_the_papers_signed_taps():
    layer = rt.ROCO((1, 9), preset="digits", nonnegative_kernel=False, boundary="circular")
    assert (
        rt.evaluate({"": layer}, "mnist", count=16, blur="paper", noise=0.01).gain("").mean() > 20
    )


@settings(max_examples=8)
@given(st.floats(-3, 3), st.floats(-5, 5), st.sampled_from([-1, 1]))
def test_any_scale_offset_and_polarity(decades, offset, sign):
    scale = sign * 10**decades
    assert gain(rt.ROCO((5, 5), preset="digits")(scale * (Y + offset)) / scale - offset) > 11


def test_missing_samples_and_given_kernels():
    layer, holes = rt.ROCO((5, 5), preset="digits"), picture(*Y.shape) > 0.9
    assert gain(layer(Y.masked_fill(holes, torch.nan))) > 9
    assert min(gain(layer(Y, H)), gain(layer(Y, initial_kernel=H))) > 12


def test_what_each_form_learns():
    def count(**options):
        return sum(
            p.numel() for p in rt.UnrolledROCO((5, 5), 3, preset="digits", **options).parameters()
        )

    assert (count(), count(learn_scalars=True)) == (3, 3 * 25)
    assert all(
        sum(map(len, each)) < 25 for each in (digit_constants.NONNEGATIVE, digit_constants.SIGNED)
    )


@pytest.mark.parametrize("method", ["preconditioned", "paper"])
def test_the_residuals_fall(method):
    y = torch.tensor(rt.data.synthetic(200, 5, 0.05, seed=0).y).float()[None, None]
    history = rt.ROCO(5, 150, method=method, boundary="circular").history(y)
    assert set(history) == {"rho", "primal_residual", "dual_residual", "misfit", "objective"}
    assert all(values.shape == (150, 1) for values in history.values())
    for name in ("primal_residual", "dual_residual"):
        assert history[name][-1] < 0.2 * history[name].max()
    assert len(rt.plot_history(history).axes) == 5


def test_another_step_says_what_its_history_lacks():
    with pytest.warns(UserWarning, match="InkStep has no ADMM residuals"):
        assert "primal_residual" not in rt.ROCO((5, 5), 2, preset="text").history(Y)


def test_each_sample_stops_at_the_tolerance():
    layer = rt.ROCO((5, 5), 200, preset="digits")
    result = layer.solve(Y[:6], tol=1e-3)
    # About one digit in twelve never meets this tolerance; under these constants, two of these six.
    assert result.converged.equal(result.iterations < 200) and result.converged.sum() > 3
    assert len(result.iterations.unique()) > 2
    layer.iterations = int(result.iterations[0])
    assert_close(layer(Y[:6])[0], result.signal[0])


def test_the_depth_can_change_after_training(tmp_path):
    deeper = rt.pretrained("digits", layers=20)
    rt.save(deeper, tmp_path / "net.safetensors")
    assert len(deeper.rho) == 20 and gain(rt.load(tmp_path / "net.safetensors")(Y)) > 12


def test_a_layer_without_a_preset_warns_once_about_a_picture(recwarn):
    layer = rt.ROCO((5, 5), 2)
    layer(1.0 * (picture(1, 1, 40, 40) > 0.97))
    assert not recwarn
    layer(Y), layer(Y)
    assert ["preset='digits'" in str(each.message) for each in recwarn] == [True]


@pytest.mark.parametrize("index", [0, 3, 7])
def test_the_solver_does_not_pass_a_digit_off_as_dots(index):
    with pytest.warns((rt.FitWarning, rt.ConvergenceWarning)):
        assert not rt.deconvolve(Y[index, 0], (5, 5)).reliable


@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning", "ignore::rocotorch.ConvergenceWarning")
def test_the_solver_says_when_it_takes_a_picture_apart():
    with pytest.warns(UserWarning, match="rows.*preset='text'"):
        rt.deconvolve(Y[0, 0, 6:22], starts=1)
    with pytest.warns(UserWarning, match=r"\(3, 3\)"):
        rt.deconvolve(Y[0, 0, 12:14], 3, preset="text", max_iter=2)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"kernel_size": (5, 5), "boundary": "circular"}, (28, 28)),
        ({"kernel_size": (4, 7), "origin": "start", "rho_growth": 3.0}, (23, 25)),
        ({"kernel_size": (5, 5), "starts": 2, "learn_scalars": True}, (27, 28)),
        ({"kernel_size": (1, 5), "nonnegative_kernel": False, "layers": 2}, (28, 27)),
    ],
)
def test_the_fused_kernel_equals_the_pytorch_layers(options, shape):
    network = rt.UnrolledROCO(preset="digits", **{"layers": 6} | options).eval()
    y = Y[:4, :, : shape[0], : shape[1]].masked_fill(picture(*shape) > 0.98, torch.nan)
    expected = network.solve(y)
    with torch.no_grad():
        assert network.plan.fused(list(network.layers), network.start(y), 1) is not None
        fused = network.solve(y)
    for name in ("signal", "kernel", "reconstruction", "residual", "iterations"):
        assert_close(getattr(fused, name), getattr(expected, name), atol=2e-4, rtol=0)


def test_the_fused_kernel_stands_aside_for_hooks_and_derivatives():
    layer, calls = rt.ROCO((5, 5), 3, preset="digits"), []
    assert torch.func.jvp(layer, (Y[:1],), (X[:1],))[1].abs().max() > 0.1
    with torch.autograd.forward_ad.dual_level():
        dual = layer(torch.autograd.forward_ad.make_dual(Y[:1], X[:1]))
        assert torch.autograd.forward_ad.unpack_dual(dual).tangent.abs().max() > 0.1
    assert_close(torch.vmap(layer)(Y[:2, None])[:, 0], layer(Y[:2]), atol=1e-4, rtol=0)
    layer.layer.step.register_forward_hook(lambda *_: calls.append(1))
    layer(Y[:1])
    assert len(calls) == 3


def test_an_untrained_cnn_as_the_prior_does_little_harm():
    torch.manual_seed(0)
    cnn = torch.nn.Sequential(
        torch.nn.Conv2d(1, 8, 3, padding=1), torch.nn.ReLU(), torch.nn.Conv2d(8, 1, 3, padding=1)
    )
    alone, with_cnn = (rt.UnrolledROCO((5, 5), preset="digits", prior=p) for p in ("sparse", cnn))
    assert gain(with_cnn(Y)) > gain(alone(Y)) - 1
