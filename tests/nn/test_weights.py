import os

import numpy as np
import pytest
import torch
from examples import MODULES, picture
from torch import nn
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.nn import weights
from rocotorch.train import Blur


@pytest.mark.parametrize("name", MODULES)
def test_a_saved_network_loads_whole(tmp_path, name):
    network, path, y = MODULES[name](), tmp_path / "net.safetensors", picture(1, 1, 8, 8)
    for parameter in network.parameters():
        parameter.data += 0.01
    rt.save(network, path)
    assert_close(rt.load(path)(y), network(y))
    with pytest.raises(FileExistsError):
        rt.save(network, path)


def test_a_users_own_module_loads_into_their_network(tmp_path):
    first, second = (rt.UnrolledROCO(3, 2, prior=nn.Conv1d(1, 1, 1)) for _ in range(2))
    rt.save(first, tmp_path / "net")
    with pytest.raises(ValueError, match="into=network"):
        rt.load(tmp_path / "net")
    assert_close(rt.load(tmp_path / "net", into=second).state_dict(), first.state_dict())


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-1] + b"x", lambda b: b""])
def test_a_damaged_file_is_refused(tmp_path, damage):
    path = tmp_path / "net"
    rt.save(MODULES["learned"](), path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="corrupt"):
        rt.load(path)


def test_a_newer_file_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(weights, "FORMAT_VERSION", weights.FORMAT_VERSION + 1)
        rt.save(rt.UnrolledROCO(3), tmp_path / "net")
    with pytest.raises(ValueError, match="upgrade rocotorch"):
        rt.load(tmp_path / "net")


def test_code_in_a_checkpoint_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"state_dict": Trap()}, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="never loaded"):
        rt.load(tmp_path / "last.ckpt")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "blur", "least"),
    [("mnist-motion", "motion", 34), ("mnist-paper", "paper", 60), ("mnist-rho", "paper", 15)],
)
def test_shipped_networks_deblur(name, blur, least):
    sharp, rng = torch.tensor(rt.data.digits()[:48, None]).float(), np.random.default_rng(0)
    y = torch.stack([Blur(blur)(digit, rng)[0] for digit in sharp])
    with torch.no_grad():
        assert (
            rt.metrics.psnr(rt.pretrained(name)(y), sharp, 2, aligned=blur == "paper").mean()
            > least
        )
