"""Sound, in any format that libsndfile reads."""

import re
from pathlib import Path

import numpy as np
import soundfile

from rocotorch.io.recording import Recording, Unusable, Wanted, check_size, choose

# libsndfile reads what is left of a cut file, and says so only in its log.
_SHORTFALL = re.compile(
    r"(?:riff|rifx|form|ssnd|data)(?: size)?\s*: (\d+) \(should be (\d+)\)", re.IGNORECASE
)
_CUT = re.compile(
    r"truncated file|ended unexpectedly|does not match value from .ds64. chunk of [1-9]"
)
_SPHERE_COUNT = re.compile(rb"^NIST_1A.*?sample_count -i (\d+)", re.DOTALL)
_SLACK = 8  # bytes: some writers count the header's first eight, or a byte of padding


def read_sound(path: Path, wanted: Wanted) -> Recording:
    """Read a sound file, with its sample rate."""
    with path.open("rb") as file:
        sphere = _SPHERE_COUNT.match(file.read(1024))
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            check_size((sound.frames, sound.channels))
            exact = "float64" if sound.subtype in ("DOUBLE", "PCM_32") else "float32"
            values, rate, log = (
                sound.read(sound.frames, exact).T,
                sound.samplerate,
                sound.extra_info,
            )
            # An MP3 without an index has only an estimated length.
            declared = (
                int(sphere[1]) if sphere else sound.frames * (0.9 if sound.format == "MP3" else 1)
            )
    lengths = [int(a) for a, b in _SHORTFALL.findall(log) if int(a) > int(b) + _SLACK]
    if values.shape[-1] < declared or _CUT.search(log) or not all(map(_is_unknown, lengths)):
        raise Unusable("it is truncated; copy or export it again")
    notes = ("its header gives no length, so it was read to its end",) * bool(lengths)
    if wanted.column is None:
        return Recording(values, "wav", rate=rate, notes=notes)
    tracks = np.atleast_2d(values)
    track = choose("column", wanted.column, [str(i) for i in range(len(tracks))])
    return Recording(tracks[int(track)], "wav", (track,), rate=rate, notes=notes)


def _is_unknown(length: int) -> bool:
    """Whether it is what a recorder writes while streaming: just about the largest integer."""
    return any(-0x100 < 2**bits - length <= 0x1000000 + 0x100 for bits in (31, 32, 63, 64))
