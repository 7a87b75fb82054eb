"""Sound, in any format that libsndfile reads."""

import struct
from pathlib import Path

import numpy as np
import soundfile

from rocotorch.io.recording import Recording, Unusable, Wanted, check_size, choose

_UNKNOWN_LENGTHS = (0, 0x7FFFFFFF, 0xFFFFFFFF)  # what recorders write while streaming
_BYTE_ORDERS = {b"RIFF": "<I", b"FORM": ">I"}  # of the length that follows, in WAV and in AIFF


def read_sound(path: Path, wanted: Wanted) -> Recording:
    with path.open("rb") as file:
        magic, length = struct.unpack("4s4s", file.read(8))
        declared = struct.unpack(_BYTE_ORDERS[magic], length)[0] if magic in _BYTE_ORDERS else 0
        # libsndfile would quietly read what is left of a cut file.
        if declared not in _UNKNOWN_LENGTHS and declared > path.stat().st_size:
            raise Unusable("it is truncated; copy or export it again")
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            check_size((sound.frames, sound.channels))
            exact = "float64" if sound.subtype in ("DOUBLE", "PCM_32") else "float32"
            values, rate = sound.read(dtype=exact).T, sound.samplerate
    if wanted.column is None:
        return Recording(values, "wav", rate=rate)
    tracks = np.atleast_2d(values)
    track = choose("column", wanted.column, [str(i) for i in range(len(tracks))])
    return Recording(tracks[int(track)], "wav", (track,), rate=rate)
