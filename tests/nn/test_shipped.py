"""What every shipped network must withstand."""

import numpy as np
import pytest
import torch
from examples import shaken, shaken_digits
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import rocotorch as rt
from rocotorch.applications.text import reliability
from rocotorch.nn.shipped import PRETRAINED
from rocotorch.unrolled import tiles

pytestmark = pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
PICTURE_NETWORKS = "digits", "text", "print", "photo-fast"


def blurred(name, side):
    if "spikes" in name:
        return torch.tensor(rt.data.synthetic(side**2, 10, snr=25, seed=0).y).float()[None, None]
    code = rt.data.block_code(side, 4, np.random.default_rng(0))
    return torch.tensor(rt.convolve(code, rt.data.motion_kernel((5, 5), 1))).float()[None, None]


@pytest.mark.parametrize("name", PRETRAINED)
@torch.no_grad()
def test_float16_autocast_stays_finite_on_a_large_picture(name):
    # Sums over more than 65,504 pixels overflow. Two layers keep the CPU's slow float16 short.
    network, y = rt.pretrained(name, layers=2), blurred(name, 264)
    with torch.autocast("cpu", torch.float16):
        assert network(y).isfinite().all()


@torch.no_grad()
def test_tiles_stay_finite_under_float16(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGE", 1000)
    with torch.autocast("cpu", torch.float16):
        assert rt.pretrained("photo-fast", layers=2)(255 * blurred("photo", 64)).isfinite().all()


@pytest.mark.parametrize("name", PRETRAINED)
def test_missing_samples_leave_the_gradient_finite(name):
    y = blurred(name, 32)
    y.view(-1)[[5, 300, 301]] = torch.nan
    rt.pretrained(name)(y.requires_grad_()).square().sum().backward()
    assert y.grad.isfinite().all() and y.grad.any()


@pytest.mark.parametrize("name", sorted(set(PRETRAINED) - {"mnist-paper", "photo"}))  # they search
@torch.no_grad()
def test_a_forward_pass_copies_nothing_from_the_host(name):
    copies = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            out = operator(*args, **kwargs or {})
            if operator is torch.ops.aten._to_copy.default and args[0].is_cpu and out.is_meta:
                copies.append(operator)
            return out

    network, y = rt.pretrained(name, layers=2).to("meta"), blurred(name, 32).to("meta")
    with Watch():
        assert network(y).shape == y.shape
    assert not copies


@pytest.mark.parametrize("scale", [1e-25, 1e3, 1e25])
@pytest.mark.parametrize("name", [*PICTURE_NETWORKS, "spikes"])
@torch.no_grad()
def test_a_known_kernel_may_have_any_scale(name, scale):
    network, y = rt.pretrained(name, layers=3), blurred(name, 32)
    h = torch.tensor(
        rt.data.synthetic(400, 10, seed=0).kernel
        if name == "spikes"
        else rt.data.motion_kernel((5, 5), 1)
    ).float()
    undone = scale if name == "spikes" else 1  # a signed kernel keeps its scale
    assert_close(network(y, scale * h) * undone, network(y, h), atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("preset", ["photo", "text"])
def test_the_solver_normalises_a_psf_in_counts(preset):
    y, _, h = shaken(40, 5)
    assert abs(rt.deconvolve(y, kernel=1000 * h, preset=preset).signal.mean() - y.mean()) < 0.02


@pytest.mark.parametrize("name", PICTURE_NETWORKS)
def test_a_gradient_through_a_huge_picture_is_refused_early(name):
    with pytest.raises(MemoryError, match=r"no_grad.*crop.*checkpoint"):
        rt.pretrained(name)(torch.zeros(1).expand(1, 1, 3000, 4000))


def test_one_number_as_a_pictures_window_names_the_square():
    for name in PICTURE_NETWORKS:
        with pytest.raises(ValueError, match=r"\(9, 9\)"):
            rt.pretrained(name, kernel_size=9)(shaken_digits(1)[0])


def test_the_blending_exports_with_free_sizes(monkeypatch):
    network, y = rt.pretrained("digits", layers=1), shaken_digits(3)[0]
    monkeypatch.setattr(reliability, "_CONVERGED_DEPTH", 1)
    free = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    program = torch.export.export(network, (y[:2],), dynamic_shapes=(free,)).module()
    assert_close(program(y[..., 1:, 3:]), network(y[..., 1:, 3:]), atol=1e-4, rtol=0)
