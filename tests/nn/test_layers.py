import copy

import pytest
import torch
from examples import MODULES, learned, picture
from torch import nn
from torch.testing import assert_close

import rocotorch as rt


@pytest.fixture(params=MODULES)
def module(request):
    return MODULES[request.param]()


def test_behaves_as_a_torch_layer(module):
    y, state = picture(3, 2, 9, 12), torch.get_rng_state()
    out = nn.Sequential(module, nn.Identity())(y)
    assert out.shape == y.shape and "kernel_size=(3, 3)" in repr(module)
    assert module.solve(y).kernel.shape == (3, 3, 3)
    assert_close(module(y[1:2]), out[1:2], atol=1e-4, rtol=0)
    assert_close(copy.deepcopy(module).double()(y.double()).float(), out, atol=1e-3, rtol=0)
    with torch.autocast("cpu"):
        assert_close(module(y), out, atol=0.1, rtol=0)
    assert module.to("meta")(y.to("meta")).shape == y.shape
    assert torch.equal(torch.get_rng_state(), state)


def test_building_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    learned()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["paper", "edges", "learned"])
def test_compiles_whole_and_exports(name):
    module, y = MODULES[name](), picture(2, 1, 8, 8)
    assert_close(torch.compile(module, fullgraph=True, backend="eager")(y), module(y))
    assert_close(torch.export.export(module, (y,)).module()(y), module(y))


def test_gradients_are_right_and_reach_every_parameter(module):
    module, y = module.double(), picture(1, 1, 5, 6, dtype=torch.float64).requires_grad_()
    names, values = [n for n, _ in module.named_parameters()], list(module.parameters())

    def run(y, *values):
        return torch.func.functional_call(module, dict(zip(names, values, strict=True)), (y,))

    assert torch.autograd.gradcheck(run, (y, *values), fast_mode=True)
    module.solve(y).reconstruction.square().sum().backward()
    assert all(value.grad is not None for value in values)


@pytest.mark.parametrize(
    "y", [torch.zeros(8, 8), torch.ones(8, 8), torch.eye(64)[27].reshape(8, 8)]
)
def test_gradients_stay_finite_on_degenerate_input(module, y):
    y = y[None, None].clone().requires_grad_()
    module(y).square().sum().backward()
    assert all(t.grad.isfinite().all() for t in (y, *module.parameters()) if t.grad is not None)


def test_checkpointing_changes_no_gradient():
    gradients = []
    for network in (learned(), learned(checkpoint=True)):
        network(picture(2, 1, 8, 8)).square().sum().backward()
        gradients.append([parameter.grad for parameter in network.parameters()])
    assert_close(*gradients)


@pytest.mark.parametrize("size", [(4,), (3, 2), (2, 2, 2)])
@pytest.mark.parametrize("tied", [False, True])
def test_an_untrained_stack_is_the_fixed_solver(size, tied):
    y, stack = (
        picture(2, 2, *[7] * len(size), dtype=torch.float64),
        rt.UnrolledROCO(size, 5, tied=tied),
    )
    assert_close(stack.double()(y), rt.ROCO(size, 5)(y))
    assert len(list(stack.parameters())) == (1 if tied else 5)
    assert not list(rt.ROCO(size).parameters())


def test_the_fixed_solver_finds_a_kernel():
    y, _, h = rt.data.synthetic(400, 5, 0.05, seed=0)
    found = rt.ROCO(9, 300, boundary="circular").solve(torch.tensor(y)[None, None]).kernel[0]
    assert rt.metrics.kernel_error(found, h) < 0.05


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_extreme_amplitudes(factor):
    layer, y = rt.ROCO(3, 5), picture(2, 1, 20)
    plain, scaled = layer.solve(y), layer.solve(factor * y)
    assert_close((scaled.signal / factor, scaled.residual), (plain.signal, plain.residual))


def test_half_precision_weights_and_vmap():
    y = picture(2, 1, 8, 8)
    assert_close(learned().bfloat16()(y.bfloat16()).float(), learned()(y), atol=0.1, rtol=0)
    assert_close(torch.vmap(rt.ROCO((3, 3), 2))(y[:, None])[:, 0], rt.ROCO((3, 3), 2)(y))


def test_rho_stays_positive():
    layer = rt.ADMMLayer(3, learn_rho=True)
    nn.init.constant_(layer.log_rho_gain, -1e6)
    assert layer.rho > 0 and layer(picture(1, 1, 9)).isfinite().all()


def test_any_module_can_be_the_prior_or_the_initializer():
    initializer = nn.Sequential(nn.Flatten(), nn.Linear(9, 3))
    network = rt.UnrolledROCO(3, 2, initializer=initializer, prior=nn.Conv1d(1, 1, 3, padding=1))
    network(picture(2, 1, 9)).square().sum().backward()
    assert all(parameter.grad.any() for parameter in network.parameters())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"\(batch, channels"):
        rt.ROCO((3, 3))(torch.zeros(8, 8))
    with pytest.raises(ValueError, match="prior must return shape"):
        rt.ADMMLayer(3, prior=nn.Conv1d(1, 2, 1))(torch.zeros(1, 1, 8))
    with pytest.raises(ValueError, match="rho must be positive"):
        rt.UnrolledROCO(3, rho=-1)
    with pytest.raises(ValueError, match="infinite"):
        rt.ROCO(3)(torch.full((1, 1, 8), torch.inf))
