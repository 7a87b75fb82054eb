"""What the readers of pictures share: the value of white, orientation and transparency."""

import numpy as np

# EXIF orientation: whether to transpose, and which axes then to reverse.
_ORIENTATIONS = {
    2: (0, "X"),
    3: (0, "YX"),
    4: (0, "Y"),
    5: (1, ""),
    6: (1, "X"),
    7: (1, "YX"),
    8: (1, "Y"),
}


def white_of(values: np.ndarray) -> float:
    """The value of white in an array of this type."""
    return float(np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1)


def upright(values: np.ndarray, axes: str, orientation: int) -> np.ndarray:
    """The picture turned and flipped as its EXIF orientation says."""
    transposed, reversed_axes = _ORIENTATIONS.get(orientation, (0, ""))
    values = values.swapaxes(axes.index("Y"), axes.index("X")) if transposed else values
    return np.flip(values, tuple(axes.index(letter) for letter in reversed_axes))


def composited(
    values: np.ndarray, white: float, premultiplied: bool = False
) -> tuple[np.ndarray, str]:
    """Composite pixels whose last channel is alpha on black or white, whichever contrasts more.

    Returns the opaque pixels, and a note that says what was done.
    """
    colours, alpha = values[..., :-1], values[..., -1:]
    note = "alpha was left out"
    if alpha.min() < alpha.max():
        opacity = alpha.astype(np.float32) / white
        visible = colours.astype(np.float32) * (1 if premultiplied else opacity)
        is_dark = visible.mean() < opacity.mean() * white / 2
        mixed = (visible + is_dark * white * (1 - opacity)).clip(0, white)
        colours = (mixed.round() if values.dtype.kind in "iu" else mixed).astype(values.dtype)
        note = f"alpha was composited on {'white' if is_dark else 'black'}"
    return colours[..., 0] if colours.shape[-1] == 1 else colours, note
