"""What every reader of an image set returns: which images there are, and a way to fetch the few that are drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanner.errors import InputError

SUFFIXES = (".png", ".jpg", ".jpeg", ".jfif", ".webp", ".avif", ".gif", ".bmp", ".tif", ".tiff", ".ppm", ".pgm", ".pnm")
FORMATS = "PNG, JPEG, WebP, AVIF, GIF, BMP, TIFF or PPM"

MAX_IMAGES = 5_000_000  # files or rows in one set
MAX_FILE_BYTES = 256 << 20  # one file, unpacked
MAX_HELD_BYTES = 2 << 30  # the drawn images, where they cannot be read again later


class Changed(InputError):
    def __init__(self, where: str) -> None:
        super().__init__(f"{where} changed during the scan. Scan again when nothing is writing to the images.")


@dataclass(frozen=True)
class Encoded:
    """An image file, on disk or inside another file."""

    name: str
    read: Callable[[], bytes]

    def __str__(self) -> str:
        return self.name


Item = Encoded | np.ndarray  # a file, or one image of an array (height, width, channels)


@dataclass(frozen=True)
class Listing:
    by_label: dict[str | None, list[Any]]  # keys for `fetch`; None holds the unlabelled images
    fetch: Callable[[Sequence[Any]], list[Item]]
    notes: tuple[str, ...] = ()  # what was chosen or ignored, for the report
    order: tuple[str, ...] = ()  # the labels in the set's own order, where it states one
    empty: tuple[str, ...] = ()  # folders without images, which may still be classes

    @property
    def labelled(self) -> bool:
        return None not in self.by_label

    def noting(self, *notes: str) -> "Listing":
        return replace(self, notes=(*notes, *self.notes))


def is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def check_count(count: int, where: object, most: int = MAX_IMAGES) -> None:
    if count > most:
        raise InputError(f"{where} has more than {most:,} entries. Give a part of it: 50 images a class are plenty.")


def check_held(size: int, where: object) -> None:
    if size > MAX_HELD_BYTES:
        raise InputError(
            f"the images needed from {where} take more than {MAX_HELD_BYTES >> 30} GiB. "
            "Save them as files in a folder, or give fewer or smaller ones."
        )
