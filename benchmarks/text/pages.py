"""Print that Tesseract reads after deblurring: rendered, real and large. It needs `tesseract`."""

import difflib
import inspect
import io
import os
import subprocess
import textwrap
from pathlib import Path

import numpy as np
import torch
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

import rocotorch as rt
from benchmarks.shared.common import in_fresh_process, parser, peak_gigabytes, table, timed
from benchmarks.shared.ink import in_bytes, on_paper, stacked
from benchmarks.text.codes import unsharp_mask
from rocotorch.results.drawing import blank_figure

FONTS = "DejaVu Sans", "DejaVu Serif", "DejaVu Sans Mono", "STIXGeneral"  # Matplotlib ships them
WORDS = [word for word in inspect.getdoc(difflib.SequenceMatcher).split() if word.isalpha()]
PARAGRAPHS = 12


def paragraph(font: str, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Six lines at 16 to 22 pixels, from 0 for paper to 1 for ink; and their text."""
    words = WORDS[rng.integers(len(WORDS) - 60) :]
    text, page = "\n".join(textwrap.wrap(" ".join(words), 28)[:6]), Image.new("L", (400, 190))
    face = ImageFont.truetype(font_manager.findfont(font), int(rng.integers(16, 23)))
    ImageDraw.Draw(page).multiline_text((14, 14), text, 255, face, spacing=6)
    return np.asarray(page) / 255, text


def tesseract(pixels: np.ndarray, *flags: str) -> str:
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    command, serial = ["tesseract", "-", "-", *flags], os.environ | {"OMP_THREAD_LIMIT": "1"}
    done = subprocess.run(
        command, input=file.getvalue(), capture_output=True, check=True, env=serial
    )
    return done.stdout.decode()


def confident_words(picture: np.ndarray) -> int:
    """The words of three letters or more that Tesseract reads with a confidence of 60 or more."""
    lines = tesseract(np.uint8(255 * picture.clip(0, 1)), "tsv").splitlines()[1:]
    cells = [line.split("\t")[-2:] for line in lines]
    return sum(float(c) >= 60 and len(w) >= 3 and w.strip(".,;:").isalpha() for c, w in cells)


def read_fraction(picture: torch.Tensor, text: str) -> float:
    """The characters that Tesseract gets right, over those in the longer of the two texts."""
    found = tesseract(in_bytes(picture), "--psm", "6")
    found, text = (" ".join(each.split()) for each in (found, text))
    blocks = difflib.SequenceMatcher(None, found, text, autojunk=False).get_matching_blocks()
    return sum(block.size for block in blocks) / max(len(found), len(text))


def rendered(data: Path, seed: int, output: Path) -> None:
    rows = []
    for extent in (9, 13):
        rng = np.random.default_rng([seed, extent])
        inks, texts = zip(*[paragraph(FONTS[i % 4], rng) for i in range(PARAGRAPHS)], strict=True)
        networks = {"text": rt.pretrained("text", kernel_size=(extent, extent))}
        batch = stacked([on_paper(ink, extent, rng) for ink in inks])
        found = rt.evaluate(networks | {"print": "print", "photo-fast": "photo-fast"}, batch).scores
        pictures = [batch[1], *[each.signal for each in found.values()]]
        rows.append(
            (extent, *[f"{np.mean([*map(read_fraction, x, texts)]):.1%}" for x in pictures])
        )
    table("Characters read", ("blur", "sharp", *found), rows)


@torch.no_grad()
def real(data: Path, seed: int, output: Path) -> None:
    rows, network = [], rt.pretrained("photo-fast", kernel_size=(31, 31))
    for path in sorted((data / "photos").glob("text*.jpg")):
        y = np.float32(rt.io.read(path).values / 255)
        batch = torch.from_numpy(y).movedim(-1, 0)[None]
        shown = {"input": y}
        for name, tool in {"unsharp mask": unsharp_mask, "photo-fast": network}.items():
            shown[name] = tool(batch)[0].movedim(0, -1).numpy()
        for preset in ("photo", "text"):
            result, seconds = timed(rt.deconvolve, y, preset=preset, channel_axis=-1)
            shown[f'preset="{preset}"'] = result.signal
        words = map(confident_words, shown.values())
        rows.append((path.name, *words, len(result.kernel), result.status.name, seconds))
        figure = blank_figure(21, 7 * y.shape[0] / y.shape[1] + 0.4)
        for panel, title in zip(figure.subplots(1, 3), ["input", *list(shown)[-2:]], strict=True):
            panel.imshow(shown[title].clip(0, 1))
            panel.set(title=title, xticks=[], yticks=[])
        figure.savefig(output / f"{path.stem}.png", dpi=90)
    table("Words read on real pages", ("", *shown, "its window", "its status", "its seconds"), rows)


def large_page(shape: tuple[int, int], channels: int, seed: int) -> tuple:
    """The route on a page under a 9-pixel blur, with no size given."""
    torch.set_num_threads(1)
    rng, before = np.random.default_rng(seed), peak_gigabytes()
    ink = np.block([[paragraph(font, rng)[0] for font in FONTS] for _ in range(3)])
    y, x, _ = (np.float32(part) for part in on_paper(ink, 9, rng))
    padding = [(0, 0), *[(0, max(n - m, 0)) for n, m in zip(shape, ink.shape, strict=True)]]
    y, x = (np.pad(part, padding, "wrap")[:, : shape[0], : shape[1]] for part in (y, x))
    result, seconds = timed(rt.deconvolve, y.repeat(channels, 0), preset="text", channel_axis=0)
    memory = peak_gigabytes() - before
    gain = 10 * np.log10(np.mean((y - x) ** 2) / np.mean((result.signal[:1] - x) ** 2))
    return y.size / 1e6, channels, len(result.kernel), result.status.name, gain, seconds, memory


def large(data: Path, seed: int, output: Path) -> None:
    sizes = ((1000, 1400), 1), ((3000, 4000), 3)
    rows = [in_fresh_process(large_page, *size, seed) for size in sizes]
    table(
        "Large pages", ("megapixels", "channels", "window", "status", "gain", "seconds", "GB"), rows
    )


if __name__ == "__main__":
    options, parts = parser(__doc__, data=True), {f.__name__: f for f in (rendered, real, large)}
    options.add_argument("--parts", choices=parts, nargs="+", default=list(parts))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    for name in arguments.parts:
        parts[name](arguments.data, arguments.seed, arguments.output)
