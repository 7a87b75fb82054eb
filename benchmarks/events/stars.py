"""Star lists beside those of `sep`: on simulated fields, on two real ones, and the time taken."""

from pathlib import Path

import numpy as np
import sep
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree, distance_matrix

import rocotorch as rt
from benchmarks.shared.common import parser, side_by_side, table
from benchmarks.shared.pictures import WINDOW, field


def ours(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions, and each one's flux over its deviation."""
    events = rt.deconvolve(image, WINDOW, preset="points").events()
    return np.c_[events["position_0"], events["position_1"]], events["snr"]


def theirs(image: np.ndarray, threshold: float = 2) -> tuple[np.ndarray, np.ndarray]:
    sky = sep.Background(image, mask=np.isnan(image))
    found = sep.extract(np.nan_to_num(image - sky), threshold, err=sky.globalrms)
    return np.c_[found["y"], found["x"]], found["flux"] / np.sqrt(found["npix"]) / sky.globalrms


def f1(found: np.ndarray, truth: np.ndarray) -> float:
    near = distance_matrix(found, truth) <= 1.5
    return 2 * near[linear_sum_assignment(near, maximize=True)].sum() / (len(found) + len(truth))


def confirmed(one: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]) -> str:
    """How many of one list's sources above 10 deviations the other has within 2 pixels."""
    near = KDTree(other[0]).query(one[0][one[1] > 10])[0] <= 2
    return f"{near.mean():.0%} of {len(near)}"


def real_fields(data: Path) -> dict[str, np.ndarray]:
    return {
        name: rt.io.read(data / "points" / name).values.astype(float)
        for name in ("m67.fits", "stars.npy")
    }


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    rng = np.random.default_rng(arguments.seed)
    fields = [field(rng) for _ in range(8)]
    tools = {"rocotorch": ours} | {f"sep at {t}": lambda y, t=t: theirs(y, t) for t in (1.5, 2, 3)}
    scores = {name: [f1(tool(y)[0], truth) for y, truth in fields] for name, tool in tools.items()}
    table(
        "Simulated fields",
        ("", "mean F1", "worst"),
        [(k, np.mean(v), min(v)) for k, v in scores.items()],
    )
    rows = []
    for name, image in real_fields(arguments.data).items():
        lists = ours(image), theirs(image)
        times = side_by_side(lambda y=image: ours(y), lambda y=image: theirs(y), rounds=3)
        rows.append((name, confirmed(*lists), confirmed(*lists[::-1]), *times, times[0] / times[1]))
    table(
        "Real fields", ("", "ours in sep's", "sep's in ours", "our seconds", "sep's", "ratio"), rows
    )
