"""Every public layer against PyTorch's transforms. docs/layers.md prints this table."""

import copy
import re
import subprocess
import sys
from pathlib import Path

import onnxruntime
import pytest
import torch
from examples import picture, shaken
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.nn.shipped import PRETRAINED

pytestmark = pytest.mark.filterwarnings("ignore")
Y, _, H = (torch.tensor(part) for part in rt.data.synthetic(120, 4, 0.06, snr=30, seed=3))
SPIKES = torch.stack([Y, Y.flip(0)])[:, None]
PICTURES = picture(2, 1, 7, 8, dtype=torch.float64)
SHAKEN, _, SHAKE = map(torch.tensor, shaken(24, 3, noise=0.02))
TANGENT = {"method": "tangent", "noise": 0.05}
FRAMES = dict.fromkeys(("nonnegative_kernel", "grey", "standardize", "frames"), True)
LAYERS = {
    "`ADMMLayer`": (lambda: rt.ADMMLayer((3, 3), learn_rho=True), PICTURES),
    "`frames`": (
        lambda: rt.UnrolledROCO((3, 3), 1, **TANGENT, **FRAMES),
        picture(1, 2, 9, 10, dtype=torch.float64),
    ),
    '`method="roco"`': (lambda: rt.ROCO((3, 3), 2), PICTURES),
    '`method="paper"`': (lambda: rt.ROCO(4, 3, method="paper"), SPIKES),
    '`method="tangent"`': (lambda: rt.UnrolledROCO((3, 3), 2, **TANGENT), PICTURES),
    '`prior="edges"`': (lambda: rt.ROCO((3, 3), 1, prior="edges"), PICTURES),
    "`starts`, lifted": (lambda: rt.UnrolledROCO(4, 2, starts=2), SPIKES),
    "`starts`, tangent": (lambda: rt.UnrolledROCO(4, 2, method="tangent", starts=2), SPIKES),
    "`n_kernels`": (
        lambda: rt.ROCO(4, 2, n_kernels=2, starts=1),
        torch.stack([Y, torch.tensor(rt.data.synthetic(120, 4, 0.06, snr=30, seed=4).y)])[None],
    ),
    "`ConvPrior`, `KernelNet`": (
        lambda: rt.UnrolledROCO(
            (3, 3), 1, prior=rt.ConvPrior(width=4), initializer=rt.KernelNet((3, 3), 4)
        ),
        PICTURES,
    ),
    "`FactorPrior`": (
        lambda: rt.UnrolledROCO((3, 3), 1, prior=rt.FactorPrior(2, 4, 4), **TANGENT),
        PICTURES,
    ),
    "`EdgeStep`, `grey`": (
        lambda: rt.UnrolledROCO(
            (3, 3), 1, step=rt.nn.EdgeStep(0.7, 1, 2), nonnegative_kernel=True, grey=True, **TANGENT
        ),
        picture(1, 2, 9, 10, dtype=torch.float64),
    ),
    '`preset="text"`': (lambda: rt.UnrolledROCO((3, 3), 2, preset="text"), PICTURES),
    '`method="preconditioned"`': (lambda: rt.ROCO((3, 3), 2, method="preconditioned"), PICTURES),
    '`preset="digits"`': (lambda: rt.UnrolledROCO((3, 3), 2, preset="digits"), PICTURES),
    '`preset="print"`': (
        lambda: rt.UnrolledROCO((3, 3), 2, preset="print", shrinkage=rt.nn.PrintPrior(4)),
        PICTURES,
    ),
    "`CommonFactor`": (lambda: rt.UnrolledROCO(4, 1, initializer=rt.CommonFactor(4)), SPIKES),
    "`EdgeKernel`": (
        lambda: rt.UnrolledROCO((3, 3), 1, initializer=rt.EdgeKernel((3, 3)), **TANGENT),
        SHAKEN[None, None],
    ),
    "`Deconvolve`, sparse": (lambda: rt.Deconvolve(4), SPIKES),
    "`Deconvolve`, sparse, known kernel": (lambda: rt.Deconvolve(kernel=H), SPIKES),
    "`Deconvolve`, photo": (
        lambda: rt.Deconvolve((3, 3), preset="photo", max_iter=3),
        SHAKEN[None, None],
    ),
    "`Deconvolve`, photo, known kernel": (
        lambda: rt.Deconvolve(kernel=SHAKE, preset="photo", max_iter=3),
        SHAKEN[None, None],
    ),
    "`Deconvolve`, text": (
        lambda: rt.Deconvolve((3, 3), preset="text", max_iter=2, nonnegative=True),
        SHAKEN[None, None],
    ),
    "`Deconvolve`, reference methods": (
        lambda: rt.Deconvolve(4, method="paper", max_iter=9),
        SPIKES,
    ),
}


def direction(y):
    return torch.randn(y.shape, generator=torch.Generator().manual_seed(1), dtype=y.dtype)


def loss(layer):
    return lambda y: layer(y).sin().sum()


def gradient(layer, y, **options):
    y = y if y.requires_grad else y.clone().requires_grad_()
    return torch.autograd.grad(loss(layer)(y), y, **options)[0]


def differences(function, y, step):
    return (function(y + step * direction(y)) - function(y - step * direction(y))) / (2 * step)


def gradcheck(layer, y):
    slope, step = (gradient(layer, y) * direction(y)).sum(), 1e-5 if layer_searches(layer) else 1e-7
    assert_close(
        slope, differences(loss(layer), y, step), rtol=0.02 if step > 1e-6 else 1e-3, atol=1e-3
    )
    assert_close(torch.func.grad(loss(layer))(y), gradient(layer, y))


def layer_searches(layer):
    return isinstance(layer, rt.Deconvolve) and layer.options.prior == "sparse"


def double_backward(layer, y):
    y = y.clone().requires_grad_()
    (ours,) = torch.autograd.grad((gradient(layer, y, create_graph=True) * direction(y)).sum(), y)
    measured = differences(lambda y: gradient(layer, y), y.detach(), 1e-8)
    assert (ours - measured).norm() < 1e-3 * measured.norm()


def jvp(layer, y):
    slope = torch.func.jvp(loss(layer), (y,), (direction(y),))[1]
    assert_close(slope, (gradient(layer, y) * direction(y)).sum())


def vmap(layer, y):
    assert_close(
        torch.func.vmap(layer)(torch.stack([y, 2 * y])), torch.stack([layer(y), layer(2 * y)])
    )


def compile(layer, y):
    torch._dynamo.reset()
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(y), layer(y))


def export(layer, y):
    assert_close(torch.export.export(layer, (y,)).module()(y), layer(y))


def float64(layer, y):
    single = copy.deepcopy(layer).float()(y.float())
    torch.set_default_dtype(torch.float64)
    try:
        assert_close(copy.deepcopy(layer).float()(y.float()), single)
        assert_close(layer(y), single.double(), rtol=0, atol=5e-3)
    finally:
        torch.set_default_dtype(torch.float32)


def autocast(layer, y):
    layer, y = layer.float(), y.float()
    with torch.autocast("cpu"):
        mixed = layer(y)
    assert_close(mixed, layer(y), rtol=0, atol=0.1)


CHECKS = gradcheck, double_backward, jvp, vmap, compile, export, float64, autocast


def documented(name):
    page = (Path(__file__).parents[2] / "docs" / "layers.md").read_text(encoding="utf-8")
    row = re.search(rf"^\| {re.escape(name)} \|((?: \w+ \|){{8}})$", page, re.MULTILINE)
    return row[1].replace("|", " ").split()


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("name", LAYERS)
def test_the_documented_table_holds(name, check):
    (make, y), promise = LAYERS[name], documented(name)[CHECKS.index(check)]
    layer = make().double().eval()
    if promise == "raises":
        with pytest.raises(RuntimeError):
            check(layer, y)
        return
    if promise == "held":  # the derivative with the searched kernel taken as a constant
        if isinstance(layer, rt.Deconvolve):
            fixed = rt.nn.ops.blur(y, None, None, layer.options_text)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(rt.nn.ops, "blur", lambda *_: fixed)
                check(layer, y)
            return
        fixed = layer.initializer(y)
        layer.initializer.register_forward_hook(lambda *_: fixed)
    check(layer, y)


def test_per_sample_gradients_of_the_solver():
    layer = rt.Deconvolve(4)
    each = torch.func.vmap(torch.func.grad(loss(layer)))(SPIKES[:, None])
    assert_close(each[:, 0], gradient(layer, SPIKES))


def shipped(name, batch, side):
    """Its first layer, as the rest take long to trace; and input for them."""
    network = rt.pretrained(name)
    network.layers, network.peak_range = network.layers[:1], None
    if name == "photo-fast":
        del network.layers[0].step.gains[1:]  # and one round of it
    if "spikes" in name:
        rows = [rt.data.synthetic(10 * side, 10, snr=25, seed=seed).y for seed in range(batch)]
        return network, torch.stack([torch.tensor(row).float()[None] for row in rows])
    y = torch.tensor(shaken(side + 3, 5, noise=0.01)[0]).float()[:side]
    return network, torch.stack([y[None].roll(5 * i, 2) for i in range(batch)])


@pytest.mark.parametrize("name", [name for name in PRETRAINED if name != "text-rho"])  # as "text"
def test_shipped_networks_export_for_any_size(name):
    network, y = shipped(name, 2, 40)
    free = {axis: torch.export.Dim.DYNAMIC for axis in range(y.ndim) if axis != 1}
    program = torch.export.export(network, (y,), dynamic_shapes=(free,)).module()
    other = shipped(name, 3, 29)[1]
    assert_close(program(other), network(other), rtol=0, atol=1e-4)


def in_onnx_runtime(path):
    session = onnxruntime.InferenceSession(path)
    return lambda y: torch.from_numpy(session.run(None, {"y": y.numpy()})[0])


@pytest.mark.parametrize("name", ["digits", "print", "text", "mnist", "photo-fast"])
def test_shipped_layers_run_in_onnx_runtime(name, tmp_path):
    network, y = shipped(name, 2, 28)
    rt.nn.to_onnx(network, y, tmp_path / "net.onnx", any_size=False)
    exported = in_onnx_runtime(tmp_path / "net.onnx")
    for each in (y, torch.ones_like(y)):
        assert_close(exported(each), network(each), rtol=0, atol=1e-3)


@pytest.mark.parametrize("any_size", [True, False], ids=["any size", "optimised"])
def test_a_whole_network_runs_in_onnx_runtime(any_size, tmp_path):
    network, y = rt.UnrolledROCO(4, 1, preset="spikes", method="tangent").eval(), SPIKES.float()
    if any_size:
        rt.nn.to_onnx(network, y, tmp_path / "net.onnx")
        y = y[:1, :, 17:]
    else:  # its optimiser takes + 1e-12 for + 0
        torch.onnx.export(network, (y,), tmp_path / "net.onnx", dynamo=True, verbose=False)
    exported = in_onnx_runtime(tmp_path / "net.onnx")
    for each in (y, torch.ones_like(y), 0 * y):
        assert_close(exported(each), network(each), rtol=0, atol=1e-3)


def test_infinite_input_under_vmap_gives_nan():
    y = torch.stack([SPIKES, SPIKES.where(SPIKES.max() > SPIKES, torch.inf)])
    x = torch.func.vmap(rt.ROCO(4, 2, method="paper"))(y)
    assert x[0].isfinite().all() and x[1].isnan().any()


def test_the_unrolled_layers_need_no_numba():
    script = """
import sys, torch, rocotorch as rt
rt.pretrained("spikes").solve(torch.rand(1, 1, 60))
rt.pretrained("photo")(torch.rand(1, 1, 20, 20))
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
