"""Print that Tesseract reads after deblurring, and two real shaken pages. It needs `tesseract`."""

import difflib
import inspect
import io
import subprocess
import textwrap
from pathlib import Path

import numpy as np
import torch
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

import rocotorch as rt
from benchmarks.shared.common import parser, table, timed
from benchmarks.shared.ink import in_bytes, on_paper, stacked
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


def read_share(picture: torch.Tensor, text: str) -> float:
    """The characters that Tesseract gets right, over those in the longer of the two texts."""
    Image.fromarray(in_bytes(picture)).save(file := io.BytesIO(), "PNG")
    command = ["tesseract", "-", "-", "--psm", "6"]
    done = subprocess.run(command, input=file.getvalue(), capture_output=True, check=True)
    found, text = (" ".join(each.split()) for each in (done.stdout.decode(), text))
    blocks = difflib.SequenceMatcher(None, found, text, autojunk=False).get_matching_blocks()
    return sum(block.size for block in blocks) / max(len(found), len(text))


def rendered(seed: int) -> None:
    rows = []
    for extent in (9, 13):
        rng = np.random.default_rng([seed, extent])
        inks, texts = zip(*[paragraph(FONTS[i % 4], rng) for i in range(PARAGRAPHS)], strict=True)
        networks = {"text": rt.pretrained("text", kernel_size=(extent, extent))}
        batch = stacked([on_paper(ink, extent, rng) for ink in inks])
        found = rt.evaluate(networks | {"photo-fast": "photo-fast"}, batch).scores
        pictures = [batch[1], *[each.signal for each in found.values()]]
        rows.append((extent, *[f"{np.mean([*map(read_share, x, texts)]):.1%}" for x in pictures]))
    table("Characters read", ("shake", "sharp", *found), rows)


def real(data: Path, output: Path) -> None:
    rows = []
    for path in sorted((data / "photos").glob("text*.jpg")):
        y = rt.io.read(path).values / 255
        shown = {"input": y}
        for preset in ("text", "photo"):
            result, seconds = timed(rt.deconvolve, y, preset=preset, channel_axis=-1)
            shown[f'preset="{preset}"'] = result.signal
            rows.append((path.name, preset, len(result.kernel), result.status.name, seconds))
        figure = blank_figure(18, 6 * y.shape[0] / y.shape[1] + 0.4)
        for panel, (title, image) in zip(figure.subplots(1, 3), shown.items(), strict=True):
            panel.imshow(image.clip(0, 1))
            panel.set(title=title, xticks=[], yticks=[])
        figure.savefig(output / f"{path.stem}.png", dpi=100)
    table("Real pages", ("", "preset", "window", "verdict", "seconds"), rows)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    rendered(arguments.seed)
    real(arguments.data, arguments.output)
