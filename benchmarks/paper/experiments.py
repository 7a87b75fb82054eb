"""The paper's two figures and its table, for its five methods and our default.

Finished cells are kept in the output folder, so an interrupted run resumes.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rocotorch as rt
from benchmarks.shared.common import (
    EXACT,
    LENGTHS,
    TAPS,
    THETAS,
    blurred_digits,
    parser,
    table,
    timed,
    trials,
)
from rocotorch.common.files import atomic
from rocotorch.metrics import FAILURE, kernel_error, psnr

METHODS = ("adm", "iadm", "homotopy-adm", "homotopy-iadm", "paper", "roco")
PRINTED_PSNR = {  # the paper's table: its digits 5, 0, 9 and 3
    "paper": (89.0, 38.6, 51.5, 42.1),
    "adm": (20.4, 17.9, 22.9, 13.6),
    "iadm": (15.5, 19.0, 15.6, 12.7),
    "homotopy-adm": (20.1, 16.5, 16.1, 12.8),
    "homotopy-iadm": (15.1, 14.8, 15.8, 12.6),
}


class Experiments:
    def __init__(self, folder: Path, quick: bool, seed: int) -> None:
        self.folder, self.seed = folder, seed
        self.lengths, self.thetas = (
            ((100, 400, 800), (0.05, 0.1, 0.2)) if quick else (LENGTHS, THETAS)
        )
        self.trials, self.digits = (5, 6) if quick else (100, 200)

    def _kept(self, name: str, compute: Callable[[], Any]) -> Any:
        path = self.folder / "cells" / f"{rt.__version__}-{self.seed}-{self.trials}-{name}.json"
        if not path.exists():
            with atomic(path) as draft:
                draft.write_text(json.dumps(compute()))
        return json.loads(path.read_text())

    def errors(self, method: str) -> np.ndarray:
        """Kernel errors, by θ, N and trial."""

        def cell(length: int, theta: float) -> list[float]:
            y, _, kernels = trials(length, theta, self.trials, self.seed)
            found = rt.deconvolve(y, TAPS, method=method, **EXACT).kernel
            return kernel_error(found, kernels, 1).tolist()

        return np.array(
            [
                [self._kept(f"{method}-{n}-{t}", lambda n=n, t=t: cell(n, t)) for n in self.lengths]
                for t in self.thetas
            ]
        )

    def digit_scores(self, method: str) -> dict[str, Any]:
        def run() -> dict[str, Any]:
            y, truth, _ = blurred_digits(rt.data.digits("test")[: self.digits], self.seed)
            options = {"paper": {"rho": 20}, "roco": {"nonnegative": True}}.get(method, {})
            rt.deconvolve(y[0], 9, method=method, **EXACT, **options)
            result, seconds = timed(rt.deconvolve, y, 9, method=method, **EXACT, **options)
            return {"psnr": psnr(result.signal, truth, 1).tolist(), "seconds": seconds / len(y)}

        return self._kept(f"{method}-digits", run)

    def failure_maps(self) -> Figure:
        figure = Figure((10, 6), layout="constrained")
        axes = figure.subplots(2, 3, sharex=True, sharey=True)
        for panel, method in zip(axes.flat, METHODS, strict=True):
            failed = (self.errors(method) > FAILURE).mean(2)
            image = panel.imshow(failed, "magma", vmin=0, vmax=1, origin="lower", aspect="auto")
            panel.set_title(f"{method}: {failed.mean():.1%} fail")
            panel.set_xticks(range(len(self.lengths)), self.lengths)
            panel.set_yticks(range(len(self.thetas)), self.thetas)
        figure.supxlabel("N")
        figure.supylabel("θ")
        figure.colorbar(image, ax=axes, label="failure rate")
        return figure

    def success_errors(self) -> Figure:
        figure = Figure((7, 4.5), layout="constrained")
        panel = figure.subplots()
        for method in METHODS:
            errors = np.ma.masked_greater(self.errors(method)[:, -1], FAILURE)
            panel.semilogy(self.thetas, errors.mean(1), "o-", label=method)
        panel.set(xlabel="θ", ylabel="mean kernel error of successes, N = 800")
        figure.legend(loc="outside right upper")
        return figure

    def digit_spread(self) -> Figure:
        figure = Figure((9, 4), layout="constrained")
        panel, rng = figure.subplots(), np.random.default_rng(0)
        for i, method in enumerate(METHODS):
            scores, printed = self.digit_scores(method)["psnr"], PRINTED_PSNR.get(method, ())
            ours = panel.plot(
                i + rng.uniform(-0.25, 0.15, len(scores)), scores, ".", color="C0", alpha=0.4
            )
            theirs = panel.plot([i + 0.27] * len(printed), printed, "<", color="C3")
        panel.axhline(38, color="0.6", linewidth=0.8)
        panel.set(yscale="log", ylabel="digit PSNR, dB")
        panel.set_yticks([10, 20, 38, 100, 300], [10, 20, 38, 100, 300])
        panel.set_yticks([], minor=True)
        panel.set_xticks(range(len(METHODS)), METHODS)
        panel.legend([*ours, *theirs], ["measured here", "the paper's four digits"])
        return figure

    def summary(self) -> str:
        rows = []
        for method in METHODS:
            errors, digits = self.errors(method), self.digit_scores(method)
            scores, longest = np.array(digits["psnr"]), errors[:, -1]
            successes = np.ma.masked_greater(longest, FAILURE).mean()
            spread = " / ".join(f"{q:.1f}" for q in np.percentile(scores, [10, 50, 90]))
            failed = errors > FAILURE
            middle = failed[self.thetas.index(0.1), self.lengths.index(400)]
            rates = f"{failed.mean():.1%}", f"{middle.mean():.0%}"
            rows.append(
                (
                    method,
                    *rates,
                    successes,
                    spread,
                    f"{np.mean(scores > 38):.1%}",
                    1e3 * digits["seconds"],
                )
            )
        headings = "method", "grid failures", "at N = 400, θ = 0.1", "error of successes, N = 800"
        headings += "digit dB: 10% / median / 90%", "above 38 dB", "ms a digit"
        return table("The paper's experiments", headings, rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--quick", action="store_true", help="a coarse grid with 5 trials a cell")

    options.add_argument("--force", action="store_true", help="redraw the figures and the table")
    arguments = options.parse_args()
    folder = arguments.output / ("quick" if arguments.quick else "full")
    if (folder / "table.md").exists() and not arguments.force:
        options.error(f"{folder} holds a finished run; add --force, or choose another --output")
    experiments = Experiments(folder, arguments.quick, arguments.seed)
    for draw in (experiments.failure_maps, experiments.success_errors, experiments.digit_spread):
        with atomic(folder / f"{draw.__name__.replace('_', '-')}.png", overwrite=True) as draft:
            draw().savefig(draft, dpi=90)
    with atomic(folder / "table.md", overwrite=True) as draft:
        draft.write_text(experiments.summary(), encoding="utf-8")
    print(f"\nThe figures are in {folder}")
