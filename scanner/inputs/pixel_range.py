"""Which value is white in arrays and in files of more than 8 bits. The files do not say, so the whole set decides."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from scanner.errors import InputError
from scanner.inputs.decoding import FILES, deep_values, kind
from scanner.inputs.items import Changed, Item

# Each usual white, and the share of it that a set's brightest pixel must reach for it to be believed.
_WHITES = {
    1: 1 / 8,
    255: 1 / 8,
    1023: 1 / 2,
    4095: 1 / 2,
    16383: 1 / 2,
    65535: 1 / 4,
    2**31 - 1: 1 / 2,
    2**32 - 1: 1 / 2,
}
_EXPECTED = {"8-bit": (255,), "16-bit": (65535,)}  # for other kinds, 1 or 255
_OVERSHOOT = 0.1  # of white: resampling leaves floats a little past either end
_ROUNDING = 0.02  # the same for integers
_FIX = "Give the value of white with --pixel-max, or save the images with 8 bits."


@dataclass(frozen=True)
class PixelRange:
    whites: dict[str, float]  # by kind of image
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Extent:
    low: float
    high: float
    widened: bool  # from 8 bits to 16, by repeating the byte


def measure(items: Iterable[Item], where: str, stated: float | None = None) -> PixelRange:
    extents: dict[str, list[_Extent]] = {}
    for item in items:
        try:
            values = deep_values(item)
        except Changed:
            raise
        except Exception:
            continue  # it is skipped with a warning when its turn comes
        if values is not None:
            widened = kind(values) == "16-bit" and not (values % 257).any()
            extents.setdefault(kind(values), []).append(_Extent(float(values.min()), float(values.max()), widened))
    whites, notes = {FILES: min(stated or 255, 255)}, []
    for name, found in extents.items():
        whites[name] = _white(name, found, f"the {name} images in {where}", stated)
        if not stated and whites[name] not in _EXPECTED.get(name, (1, 255)):
            notes.append(f"The {name} images were read as 0 to {whites[name]:.0f}. If that is wrong, give --pixel-max.")
    return PixelRange(whites, tuple(notes))


def _white(name: str, extents: list[_Extent], images: str, stated: float | None) -> float:
    lows, highs = np.array([extent.low for extent in extents]), np.array([extent.high for extent in extents])
    low, high = lows.min(), highs.max()
    if not np.isfinite([low, high]).all():
        raise InputError(f"{images} hold NaN or infinity. Replace those values.")
    slack = _OVERSHOOT if name == "floating-point" else _ROUNDING
    span = f"{images} run from {low:.6g} to {high:.6g}"
    if low < -slack * (stated or max(high, 0)):
        raise InputError(f"{span}, so they look normalised or signed. Save the raw pixels, with black at 0.")
    if stated:
        if high > stated * (1 + slack) and np.median(highs) > 2 * stated:
            raise InputError(f"{span}, far past --pixel-max {stated:g}. Correct or remove the flag.")
        return min(stated, 255) if name == "8-bit" else stated
    if name == "8-bit":
        return 1 if high == 1 else 255
    if all(extent.widened for extent in extents) or high == 0:
        return 65535
    white = next((white for white in _WHITES if high <= white * (1 + slack)), None)
    if white is None or high < white * _WHITES[white]:
        raise InputError(f"{span}, which fills no usual range or bit depth, so their brightness is unknown. {_FIX}")
    dark = (highs > 0) & (highs < white / 15)  # 12 bits beside 16, or 0-1 beside 0-255
    if dark.mean() > 0.2:
        raise InputError(
            f"{span}, but {dark.sum()} of {len(highs)} stay at or below {highs[dark].max():.6g}, "
            f"so they seem to mix two ranges or bit depths. {_FIX}"
        )
    return white
