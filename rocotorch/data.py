"""Test problems: the paper's synthetic signals, random blur kernels, and a sample of MNIST.

Every `seed` is anything that `numpy.random.default_rng` takes, a generator included.
"""

from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rocotorch.common import checks
from rocotorch.core.convolution import convolve

Floats = NDArray[np.float64]
_PATH_POINTS = 64  # at least two for each tap of a 31×31 kernel's path
_SUBTAPS = 5  # on each axis of a tap, to find how much of it a disc covers


class Problem(NamedTuple):
    """Data with its truth: y = signal ∗ kernel + noise.

    Example:
        >>> y, signal, kernel = synthetic(seed=0)
    """

    y: Floats
    signal: Floats
    kernel: Floats


def random_kernel(kernel_size: checks.Size, seed: Any = None) -> Floats:
    """The paper's kernel: independent Gaussian taps, scaled to unit norm.

    Example:
        >>> random_kernel((3, 4), seed=0).shape
        (3, 4)
    """
    taps = np.random.default_rng(seed).standard_normal(checks.kernel_size(kernel_size))
    return taps / np.linalg.norm(taps)


def motion_kernel(
    kernel_size: checks.Size = (5, 5), seed: Any = None, *, roughness: float = 0
) -> Floats:
    """A random camera path, centred on the middle tap and summing to one.

    At a `roughness` of 0 it is a gentle curve, and at 1 it has loops and sudden turns.

    Example:
        >>> round(float(motion_kernel((9, 9), seed=0).sum()), 6)
        1.0
    """
    rng, sizes = np.random.default_rng(seed), checks.kernel_size(kernel_size)
    time = np.linspace(0, 1, _PATH_POINTS)[:, None]
    harmonics = np.arange(1, 4 + round(3 * roughness))
    waves = (1 + roughness) * np.cos(np.pi * harmonics * time) / harmonics ** (2 - 0.8 * roughness)
    path = (2 * time - 1) * rng.standard_normal(len(sizes))
    path += waves @ rng.standard_normal((len(harmonics), len(sizes)))
    return _traced(path - path.mean(0), sizes, rng)


def _traced(path: Floats, sizes: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """The kernel of a centred path, which is scaled to fill most of the window."""
    path *= rng.uniform(0.7, 1) / np.abs(path).max()
    weights = np.ones(_PATH_POINTS)
    for size, position in zip(sizes, path.T, strict=True):
        distance = np.arange(size)[:, None] - size // 2 - position * ((size - 1) // 2)
        weights = weights[..., None, :] * np.maximum(1 - np.abs(distance), 0)
    return weights.mean(-1)


def gaussian_kernel(kernel_size: checks.Size = (5, 5), seed: Any = None) -> Floats:
    """A centred Gaussian bell that sums to one, σ between a tenth and a quarter of the window.

    Example:
        >>> int(gaussian_kernel(7, seed=0).argmax())
        3
    """
    sizes = checks.kernel_size(kernel_size)
    fraction = np.random.default_rng(seed).uniform(0.1, 0.25)
    axes = np.meshgrid(*[(np.arange(n) - n // 2) / (fraction * n) for n in sizes], indexing="ij")
    gaussian = np.exp(-np.square(axes).sum(0) / 2)
    return gaussian / gaussian.sum()


def defocus_kernel(
    kernel_size: checks.Size = (7, 7), seed: Any = None, *, radius: float | None = None
) -> Floats:
    """A centred disc that sums to one. By default its radius is between one tap and the window's.

    Example:
        >>> int(np.count_nonzero(defocus_kernel((7, 7), radius=1.5)))
        9
    """
    sizes = checks.kernel_size(kernel_size)
    if radius is None:
        radius = np.random.default_rng(seed).uniform(1, max(max(sizes) / 2, 1))
    checks.number("radius", radius)
    fine = [(np.arange(_SUBTAPS * n) + 0.5) / _SUBTAPS - 0.5 - n // 2 for n in sizes]
    distances = np.square(np.meshgrid(*fine, indexing="ij")).sum(0)
    disc = (distances <= radius**2).reshape([side for n in sizes for side in (n, _SUBTAPS)])
    disc = disc.sum(tuple(range(1, disc.ndim, 2)))
    return disc / disc.sum()


def line_kernel(kernel_size: checks.Size = (9, 9), seed: Any = None) -> Floats:
    """Steady motion along a centred line, in a random direction. It sums to one.

    Example:
        >>> line = line_kernel((9, 9), seed=0)
        >>> bool(np.allclose(line, line[::-1, ::-1]))
        True
    """
    rng, sizes = np.random.default_rng(seed), checks.kernel_size(kernel_size)
    path = np.linspace(-1, 1, _PATH_POINTS)[:, None] * rng.standard_normal(len(sizes))
    return _traced(path, sizes, rng)


def sparse_signal(shape: checks.Size, theta: float, seed: Any = None) -> Floats:
    """Bernoulli-Gaussian samples: each is standard normal with probability θ, and else zero.

    Example:
        >>> sparse_signal((20, 30), theta=0.1, seed=0).shape
        (20, 30)
    """
    if not 0 <= theta <= 1:
        raise ValueError(f"theta is a probability, between 0 and 1; got {theta!r}")
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < theta, rng.standard_normal(shape), 0.0)


def synthetic(
    shape: checks.Size = 400,
    kernel_size: checks.Size = 10,
    theta: float = 0.1,
    *,
    snr: float | None = None,
    boundary: str = "circular",
    seed: Any = None,
) -> Problem:
    """One trial of the paper's synthetic test, with Gaussian noise at `snr` dB if given.

    Under `boundary="open"`, y and the signal are crops of longer ones.

    Example:
        >>> y, x, h = synthetic(400, 10, theta=0.1, seed=0)
        >>> y.shape, h.shape
        ((400,), (10,))
    """
    rng = np.random.default_rng(seed)
    kernel = random_kernel(kernel_size, rng)
    margins = np.array(kernel.shape) * (boundary == "open")
    signal = sparse_signal(tuple(np.atleast_1d(shape) + 2 * margins), theta, rng)
    inside = tuple(slice(m, n - m) for m, n in zip(margins, signal.shape, strict=True))
    y = convolve(signal, kernel, boundary=boundary)[inside]
    return Problem(y if snr is None else add_noise(y, snr, rng), signal[inside], kernel)


def add_noise(y: Floats, snr: float, seed: Any = None) -> Floats:
    """Add white Gaussian noise whose power lies `snr` dB below y's.

    Example:
        >>> round(float(add_noise(np.ones(10_000), 20, seed=0).std()), 2)
        0.1
    """
    deviation = np.sqrt(np.mean(y**2)) * 10 ** (-snr / 20)
    return y + deviation * np.random.default_rng(seed).standard_normal(y.shape)


def paper_blur(digit: Floats, seed: Any = None) -> Problem:
    """The paper's image test: nine random taps over the flattened image, circular, no noise.

    Example:
        >>> paper_blur(digits()[0], seed=0).y.shape
        (784,)
    """
    kernel = random_kernel(9, seed)
    signal = np.asarray(digit, dtype=np.float64).ravel()
    return Problem(convolve(signal, kernel, boundary="circular"), signal, kernel)


def digits(split: str = "test") -> Floats:
    """300 MNIST digits (LeCun, Cortes and Burges), `(300, 28, 28)` in [0, 1].

    They are the first 300 of the `"train"` or the `"test"` split.

    Example:
        >>> digits("train").shape
        (300, 28, 28)
    """
    return _mnist_sample(split, "") / 255.0


def digit_labels(split: str = "test") -> NDArray[np.int64]:
    """MNIST's labels for `digits(split)`, `(300,)`.

    Example:
        >>> digit_labels()[:3]
        array([7, 2, 1])
    """
    return _mnist_sample(split, "_labels").astype(np.int64)


def _mnist_sample(split: str, suffix: str) -> NDArray[np.uint8]:
    checks.choice("split", split, ("train", "test"))
    sample = resources.files("rocotorch") / "assets" / "mnist-sample.npz"
    with sample.open("rb") as file, np.load(file) as archive:
        return archive[split + suffix]


def block_code(side: int = 64, module: int = 3, seed: Any = None) -> Floats:
    """Random squares of `module` pixels in a blank margin, as in a QR code: ink is 1, background 0.

    Example:
        >>> np.unique(block_code(seed=0))
        array([0., 1.])
    """
    count = (side - side // 4) // module
    bits = np.random.default_rng(seed).integers(2, size=(count, count))
    spare = side - count * module
    return np.pad(np.kron(bits, np.ones((module, module))), (spare // 2, spare - spare // 2))


def printed(
    text: str, shape: tuple[int, int], height: int = 20, font: str = "DejaVuSans", margin: int = 0
) -> Floats:
    """Lines of `text` in one of Matplotlib's fonts, `height` pixels to the em, as ones on zeros.

    Example:
        >>> printed("Blind deconvolution", (30, 220)).shape
        (30, 220)
    """
    import matplotlib
    from PIL import Image, ImageDraw, ImageFont

    face = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/{font}.ttf", height)
    page = Image.new("L", shape[::-1])
    ImageDraw.Draw(page).multiline_text((margin, margin), text, 255, face, spacing=height // 3)
    return np.asarray(page) / 255


def photograph() -> Floats:
    """Matplotlib's sample, the US Navy's portrait of Grace Hopper: `(3, 600, 512)` in [0, 1].

    Example:
        >>> photograph().shape
        (3, 600, 512)
    """
    from matplotlib import cbook, image

    with cbook.get_sample_data("grace_hopper.jpg") as file:  # type: ignore[union-attr]
        return image.imread(file, "jpg").transpose(2, 0, 1) / 255  # type: ignore[arg-type]
