"""The layers on the paper's problem: success, speed, the check, what ρ buys, and real traces."""

import logging
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import torch
from matplotlib.figure import Figure

import rocotorch as rt
from benchmarks.shared.banks import f1
from benchmarks.shared.common import parser, side_by_side, table, timed
from rocotorch import io
from rocotorch.metrics import kernel_cosine, kernel_error
from rocotorch.train import DeblurModule, SpikesDataModule

CIRCULAR = {"boundary": "circular"}
Trials = tuple[torch.Tensor, np.ndarray]


def trials(count: int, seed: int, snr: float, taps: int = 10, densest: float = 0.2) -> Trials:
    rng = np.random.default_rng([seed, taps, round(snr)])
    length, thetas = (400, (0.025, densest)) if taps == 10 else (2000, (0.01, 0.05))
    draw = partial(rt.data.synthetic, length, taps, snr=snr, seed=rng)
    y, _, h = map(np.stack, zip(*[draw(t) for t in rng.uniform(*thetas, count)], strict=True))
    return torch.from_numpy(y).float()[:, None], h


def errors(network: torch.nn.Module, y: torch.Tensor, h: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        return kernel_error(network.solve(y).kernel.numpy(), h, 1)


def success(count: int, seed: int) -> None:
    tools = {
        "ROCO(10, 100)": lambda taps: rt.ROCO(taps, 100, **CIRCULAR),
        "with starts=4": lambda taps: rt.ROCO(taps, 100, starts=4, noise="auto", **CIRCULAR),
        "preconditioned": lambda taps: rt.ROCO(taps, 20, method="preconditioned", **CIRCULAR),
        "preconditioned, starts=4": lambda taps: rt.ROCO(
            taps, 20, method="preconditioned", starts=4, noise="auto", **CIRCULAR
        ),
        "spikes-rho, one start": partial(_shipped, "spikes-rho", starts=1),
        "spikes-rho": partial(_shipped, "spikes-rho"),
        "spikes": partial(_shipped, "spikes"),
        "deconvolve": partial(rt.Deconvolve, **CIRCULAR),
    }
    sets, rows = [trials(count, seed, *s) for s in ((30,), (20,), (12,), (20, 40))], []
    for name, make in tools.items():
        found = [
            errors(make(h.shape[1]), y, h)
            for y, h in sets[: 4 if "spikes" in name or name == "deconvolve" else 3]
        ]
        shares = [f"{np.mean(each < 0.1):.1%}" for each in found]
        rows.append((name, *[*shares, ""][:4], np.median(found[1])))
    table("Success", ("", "30 dB", "20 dB", "12 dB", "40 taps", "median error at 20 dB"), rows)


def _shipped(name: str, taps: int, **options: int) -> torch.nn.Module:
    return rt.pretrained(name, kernel_size=taps, **CIRCULAR, **options)


def speed(seed: int) -> None:
    y, solve = trials(200, seed, 20)[0], partial(rt.deconvolve, kernel_size=10, **CIRCULAR)
    works = {
        "homotopy-iadm": partial(solve, y, method="homotopy-iadm"),
        "deconvolve": partial(solve, y),
        "spikes": partial(torch.no_grad()(_shipped("spikes", 10)), y),
    }
    seconds = side_by_side(*works.values(), rounds=3)
    rows = [(name, t, seconds[0] / t) for name, t in zip(works, seconds, strict=True)]
    table("200 trials at 20 dB as a batch", ("", "seconds", "times faster"), rows)


def reliability(count: int, seed: int) -> None:
    sets = [trials(count, seed, snr, densest=0.7) for snr in (6, 12, 20, 30)]
    y, h = torch.cat([y for y, _ in sets]), np.concatenate([h for _, h in sets])
    with torch.no_grad():
        result = _shipped("spikes", 10).solve(y)
    error, flagged = kernel_error(result.kernel.numpy(), h, 1), ~result.reliable.numpy()
    groups = {"right": error < 0.1, "wrong": error > 0.3}
    rows = [(name, part.sum(), f"{flagged[part].mean():.1%}") for name, part in groups.items()]
    table("The check of spikes, 6 to 30 dB, θ up to 0.7", ("kernel", "trials", "flagged"), rows)


def without_truth(count: int, seed: int) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    test, rows = trials(count, seed, 30), []
    for name, supervised in (("untrained", None), ("on y alone", False), ("supervised", True)):
        torch.manual_seed(seed)
        network = rt.UnrolledROCO(10, 8, method="tangent", starts=1, noise="auto", **CIRCULAR)
        if supervised is not None:
            quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            lightning.Trainer(
                max_steps=300,
                gradient_clip_val=1,
                enable_model_summary=False,
                limit_val_batches=0,
                **quiet,
            ).fit(DeblurModule(network, supervised=supervised), SpikesDataModule(**CIRCULAR))
        rows.append((name, np.exp(np.log(errors(network, *test)).mean())))
    table("8 tangent layers after 300 steps", ("", "geometric mean of the error"), rows)


def by_depth(count: int, seed: int, picture: Path) -> None:
    """The fixed ρ is chosen on other trials. It has the same start and the same threshold."""
    tuning, test = trials(count // 2, seed + 1, 30), trials(count, seed, 30)

    def shares(network: torch.nn.Module, y: torch.Tensor, h: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            path = network.estimates(y)[1:]
        return np.array([np.mean(kernel_error(k.numpy(), h, 1) < 0.1) for _, k in path])

    options = {"starts": 1, "noise": "auto", "rho_growth": 1, **CIRCULAR}
    fixed = [rt.ROCO(10, 30, rho=rho, **options) for rho in (1, 1.5, 2, 3, 4, 6, 9, 14)]
    best = np.argmax([shares(each, *tuning) for each in fixed], 0)
    trained = _shipped("spikes-rho", 10, starts=1)
    curves = {
        "spikes-rho": shares(trained, *test),
        "best fixed ρ": np.choose(best, [shares(n, *test) for n in fixed]),
    }
    rows = [(name, *curve[[9, 19, 29]]) for name, curve in curves.items()]
    table("Success with one start, 30 dB", ("", "10 layers", "20", "30"), rows)
    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, curve in curves.items():
        left.plot(range(1, 31), 100 * curve, label=name)
    left.set(xlabel="layers", ylabel="kernels recovered, %", ylim=(0, 100))
    left.legend(loc="upper left", frameon=False)
    right.semilogy(range(1, 31), trained.rho.detach(), ".-")
    right.set(xlabel="layer", ylabel="learned ρ")
    figure.savefig(picture, dpi=100)


def recordings(data: Path) -> None:
    lead = io.read(data / "ecg" / "record100.csv", column="MLII_mV").values
    beats = np.loadtxt(data / "ecg" / "record100_beats.csv", skiprows=1)
    traces = {
        "ECG": (lead, 200),
        "Purkinje cell": (io.read(data / "traces" / "purkinje.wav").values, 40),
        "locust, one wire": (np.load(data / "traces" / "locust.npy"), 45),
        "ultrasound, one line": (io.read(data / "traces" / "ultrasound.mat").values, 40),
    }
    rows = []
    for name, (values, taps) in traces.items():
        y = np.float32(values if values.ndim == 1 else values.take(0, np.argmin(values.shape)))[
            :60_000
        ]
        with torch.no_grad():
            ours = timed(
                rt.pretrained("spikes", kernel_size=taps).solve, torch.from_numpy(y)[None, None]
            )
        classic = timed(rt.deconvolve, y, taps, preset="spikes")
        cosine = kernel_cosine(ours[0].kernel[0].numpy(), classic[0].kernel)
        for tool, (result, seconds) in (("spikes", ours), ("deconvolve", classic)):
            events = result.events()
            strong = events["position_0"][events["snr"] > 0.3 * events["snr"].max(initial=0)]
            score = f1(strong, beats, 18, taps) if name == "ECG" else ""
            status = np.ravel(result.status)[0].name
            rows.append((name, tool, len(strong), score, cosine, status, seconds))
    table("Real traces", ("", "", "strong events", "F1", "kernels' cosine", "status", "s"), rows)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--trials", type=int, default=200)

    arguments = options.parse_args()
    torch.set_num_threads(1)
    success(arguments.trials, arguments.seed)
    speed(arguments.seed)
    reliability(arguments.trials, arguments.seed)
    by_depth(arguments.trials, arguments.seed, arguments.output / "learned-rho.png")
    recordings(arguments.data)
    without_truth(arguments.trials, arguments.seed)
