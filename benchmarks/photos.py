"""Photo PSNR on the 16 captures of Levin et al. `peers.py` has the time against deepinv's."""

import numpy as np
import real
from common import parser, table

import rocotorch as rt
from rocotorch.metrics import photo_psnr

if __name__ == "__main__":
    captures = real.captures(parser(__doc__, data=True).parse_args().data)
    scores = []
    for y, sharp, kernel in captures:
        blind = rt.deconvolve(y, kernel.shape, preset="photo").signal
        known = rt.deconvolve(y, kernel=kernel, preset="photo").signal
        untouched = rt.deconvolve(sharp, kernel.shape, preset="photo").signal
        scores.append([photo_psnr(image, sharp) for image in (y, blind, known, untouched)])
    names = "blurred input", "blind", "measured kernel", "sharp photograph in"
    columns = np.array(scores).T
    rows = [
        (n, c.mean(), c.min(), (c - columns[0]).min()) for n, c in zip(names, columns, strict=True)
    ]
    table("Photo PSNR, dB", ("", "mean", "worst", "least gain over the input"), rows)
