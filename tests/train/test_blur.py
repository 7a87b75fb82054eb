"""The blurs and the camera of the data modules."""

import numpy as np
import pytest
import tifffile
import torch
from examples import picture
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.train import Blur, FolderDataModule

SHAKE = rt.data.motion_kernel((5, 5), 0)


def drawn(blur, sharp=None):
    return blur(picture(1, 24, 24) if sharp is None else sharp, np.random.default_rng(0))


@given(st.sampled_from(["defocus", "line", "any"]), st.integers(3, 12), st.integers(0, 1000))
def test_blurs_of_light_sum_to_one(kind, size, seed):
    kernel = Blur(kind, (size, size))(picture(1, 24, 24), np.random.default_rng(seed))[1]
    assert kernel.shape == (size, size) and kernel.min() >= 0
    assert kernel.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "write"), [("h.npy", np.save), ("h.tif", tifffile.imwrite), ("h.csv", np.savetxt)]
)
def test_a_psf_in_counts_is_scaled_and_padded(name, write, tmp_path):
    write(tmp_path / name, 1000 * SHAKE)
    kernel = drawn(Blur(tmp_path / name, (9, 9)))[1]
    assert_close(kernel, torch.tensor(np.pad(SHAKE, 2)).float())


@pytest.mark.parametrize("function", [lambda rng: SHAKE, lambda size, rng: 7 * SHAKE])
def test_a_function_draws_the_kernels(function):
    assert_close(drawn(Blur(function))[1], torch.tensor(SHAKE).float())


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [(np.ones((7, 7)), "larger"), (np.zeros((3, 3)), "zero"), (np.full((3, 3), np.inf), "finite")],
)
def test_a_bad_psf_is_named(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        Blur(kernel, (5, 5))


def test_the_camera_counts_photons_blurs_light_and_compresses():
    grey, stripes = torch.full((1, 64, 64), 0.25), (torch.arange(64) % 2.0).expand(1, 64, 64)
    assert drawn(Blur(noise=0, photons=400), grey)[0].std() == pytest.approx(0.025, rel=0.1)
    mixed = drawn(Blur(np.ones((1, 2)), noise=0, gamma=2), stripes)[0]
    assert_close(mixed, torch.full_like(mixed, 0.5**0.5))
    assert drawn(Blur(noise=0.02, jpeg=30), grey)[0].std() < 0.01


def test_a_folder_is_read_at_one_scale(tmp_path):
    for i in range(10):
        Image.fromarray(np.full((40, 40), (16000, 6000)[i % 2], "u2")).save(tmp_path / f"{i}.png")
    module = FolderDataModule(str(tmp_path), crop=16)
    module.setup("fit")
    levels = torch.cat([batch[1].flatten() for batch in module.train_dataloader()])
    assert levels.max() / levels.min() == pytest.approx(16 / 6, rel=1e-3)
