"""One image file or array -> an 8-bit image. Pillow raises many types for a corrupt file."""

import io
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError

from scanner.inputs.items import FORMATS, Encoded, Item

_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "PPM", "GIF", "AVIF")
_WIDE_COLOUR = re.compile(r"(RGB[AX]?);16([BLN])")

FILES = "8-bit file"  # a kind of their own, which only the user can give another white
Whites = Mapping[str, float]  # the value that is white, for each `kind` of deep image


def decode(item: Item, whites: Whites) -> Image.Image:
    """Return an upright 8-bit grey or RGB image."""
    source = _source(item)
    values = _deep_values(source)
    if values is not None:
        values = np.rint(values.astype(np.float64) / whites[kind(values)] * 255).clip(0, 255).astype(np.uint8)
        return Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)
    assert isinstance(source, bytes)
    with _opened(source) as file:
        image = ImageOps.exif_transpose(file)
        image = image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
    white = whites.get(FILES, 255)
    return image if white == 255 else image.point(lambda value: min(round(value / white * 255), 255))


def kind(values: np.ndarray) -> str:
    """Images of one kind share a range."""
    return "floating-point" if values.dtype.kind == "f" else f"{8 * values.dtype.itemsize}-bit"


def deep_values(item: Item) -> np.ndarray | None:
    """The numbers (height, width, channels) of an array, or of a file with more than 8 bits. None for other files."""
    return _deep_values(_source(item))


def _source(item: Item) -> bytes | np.ndarray:
    return item.read() if isinstance(item, Encoded) else item


def _deep_values(source: bytes | np.ndarray) -> np.ndarray | None:
    if isinstance(source, np.ndarray):
        return source[..., :3]
    with _opened(source) as file:
        if file.mode.startswith("I") or file.mode == "F":  # Pillow's own conversion clips these at 255
            return np.asarray(ImageOps.exif_transpose(file))[..., None]
        if not _has_wide_colour(file):
            return None
        high = np.asarray(ImageOps.exif_transpose(file), np.uint16)
    with _opened(source) as file:
        _swap_bytes(file)
        return (high << 8 | np.asarray(ImageOps.exif_transpose(file)))[..., :3]


@contextmanager
def _opened(data: bytes) -> Iterator[ImageFile.ImageFile]:
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]  # AVIF came with Pillow 11.2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        try:
            file = Image.open(io.BytesIO(data), formats=formats)
        except UnidentifiedImageError:
            raise ValueError(f"it is not a {FORMATS} file") from None
        with file:
            yield file


def _raw_mode(arguments: object) -> str:
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _has_wide_colour(file: ImageFile.ImageFile) -> bool:
    return bool(file.tile) and all(_WIDE_COLOUR.fullmatch(_raw_mode(tile[3])) for tile in file.tile)


def _swap_bytes(file: ImageFile.ImageFile) -> None:
    """Pillow keeps only the high byte of 16-bit colour. Told the opposite byte order, it keeps the low one."""
    tiles = []
    for tile in file.tile:
        mode = _raw_mode(tile.args)
        big = mode[-1] == "B" or (mode[-1] == "N" and sys.byteorder == "big")
        mode = mode[:-1] + ("L" if big else "B")
        tiles.append(tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode))
    file.tile = tiles
