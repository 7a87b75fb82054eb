import numpy as np
import pytest
import torch
from examples import rectangles, shaken
from torch import nn
from torch.testing import assert_close

import rocotorch as rt

pytestmark = pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")


def spikes(shape=300, size=6, theta=0.05, **options):
    y, _, h = rt.data.synthetic(shape, size, theta, snr=30, seed=1, **options)
    return torch.tensor(y)[None, None], torch.tensor(h)


def case(name):
    if name == "sparse":
        return rt.Deconvolve(6), spikes(boundary="open")[0].float()
    return rt.Deconvolve((5, 5), preset="photo"), torch.tensor(shaken(48, 5)[0]).float()[None, None]


def slopes(function, point, step=1e-6):
    """Along a random direction: by the gradient, and by central differences."""
    generator = torch.Generator().manual_seed(0)
    point = point.clone().requires_grad_()
    out = function(point)
    weights, move = (torch.randn(t.shape, generator=generator, dtype=t.dtype) for t in (out, point))
    (gradient,) = torch.autograd.grad((weights * out).sum(), point)
    with torch.no_grad():
        change = function(point + step * move) - function(point - step * move)
    return (gradient * move).sum().item(), (weights * change).sum().item() / (2 * step)


@pytest.mark.parametrize(
    "options",
    [{}, {"preset": "spikes"}, {"preset": "calcium"}, {"prior": "edges"}, {"method": "adm"}],
)
@pytest.mark.filterwarnings("ignore::rocotorch.ConvergenceWarning")
def test_on_signals_it_gives_the_solvers_answer(options):
    y = torch.cat([spikes()[0], spikes(theta=0.1)[0]], 1)
    ours, theirs = (
        rt.Deconvolve(6, **options).solve(y),
        rt.deconvolve(y, 6, channel_axis=1, **options),
    )
    for name in ("signal", "kernel", "reconstruction", "baseline", "noise", "residual", "reliable"):
        assert_close(getattr(ours, name), getattr(theirs, name))
    assert list(ours.status) == list(theirs.status)


def test_on_pictures_it_gives_the_solvers_answer_and_sharpens():
    y, x, _ = shaken(96, 7, (3,))
    y = torch.tensor(y).movedim(-1, 0)[None]
    ours = rt.Deconvolve((7, 7), preset="photo")(y)
    assert_close(ours, rt.deconvolve(y, (7, 7), preset="photo", channel_axis=1).signal)
    x = torch.tensor(x).movedim(-1, 0)[None]
    assert (ours - x).norm() < 0.7 * (y - x).norm()


@pytest.mark.parametrize("field", ["signal", "kernel", "reconstruction"])
@pytest.mark.parametrize(
    ("shape", "size", "options"),
    [
        (300, (6,), {"boundary": "open"}),
        (300, (6,), {"boundary": "circular", "baseline": "constant"}),
        ((24, 24), (3, 3), {"boundary": "open"}),
    ],
)
def test_the_gradient_is_the_derivative_at_the_answer(field, shape, size, options):
    y, layer = spikes(shape, size, boundary=options["boundary"])[0], rt.Deconvolve(size, **options)
    exact, measured = slopes(lambda y: getattr(layer.solve(y), field), y, 1e-5)
    assert exact == pytest.approx(measured, rel=0.03, abs=0.003)


def test_a_known_kernel_gets_its_gradient_under_either_prior():
    y, h = spikes()
    exact, measured = slopes(lambda h: rt.Deconvolve(6)(y, h), h)
    assert exact == pytest.approx(measured, rel=0.03)
    y, _, h = map(torch.tensor, shaken(32, 5))
    layer = rt.Deconvolve((5, 5), preset="photo")
    assert np.isclose(*slopes(lambda h: layer(y[None, None], h), h, 1e-9), rtol=1e-3)
    assert np.isclose(*slopes(lambda y: layer(y[None, None], h), y), rtol=1e-2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["sparse", "edges"])
def test_it_compiles_exports_and_runs_under_autocast(name):
    layer, y = case(name)
    expected, model = layer(y), nn.Sequential(layer)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")(y.requires_grad_())
    assert_close(compiled, expected)
    gradients = [torch.autograd.grad(out.square().sum(), y) for out in (compiled, model(y))]
    assert_close(*gradients, rtol=1e-4, atol=1e-4)  # the compiler rounds in another order
    assert_close(torch.export.export(model, (y.detach(),)).module()(y.detach()), expected)
    with torch.autocast("cpu"):
        assert_close(model(y), expected)


@pytest.mark.parametrize("name", ["sparse", "edges"])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_gradients_stay_finite_on_constant_input(name, level):
    layer, y = case(name)
    y = torch.full_like(y, level).requires_grad_()
    layer(y).square().sum().backward()
    assert y.grad.isfinite().all()


@pytest.mark.parametrize("wrap", [torch.clone, nn.Parameter])
def test_it_is_saved_with_its_kernel(tmp_path, wrap):
    y, h = spikes()
    layer = rt.Deconvolve(kernel=wrap(h), baseline=None, noise=np.float32(0.01))
    rt.save(layer, tmp_path / "layer.safetensors")
    loaded = rt.load(tmp_path / "layer.safetensors")
    assert_close(loaded(y), layer(y))
    assert len(list(loaded.parameters())) == (wrap is nn.Parameter)


def test_a_sharp_picture_passes_through_without_a_warning(recwarn):
    x = torch.tensor(rectangles(64)).float()[None, None]
    assert_close(rt.Deconvolve((9, 9), preset="photo")(x), x, atol=1e-5, rtol=0)
    assert not recwarn.list


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="must be kernel_size"):
        rt.Deconvolve(6)(spikes()[0], torch.ones(5))
    with pytest.raises(RuntimeError, match="no gradient"):
        rt.Deconvolve(6, method="adm")(spikes()[0].requires_grad_()).sum().backward()
