"""The few images that a scan may use, drawn by seed before any model is involved."""

import hashlib
import random
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from scanner.errors import InputError
from scanner.inputs.items import Item, Packed
from scanner.inputs.listing import list_images

HELD_OUT = 8  # images a class, for trying a trigger on images that it was not fitted on
_IMAGES = 1000  # with many classes, each gets fewer images
_UNLABELLED = 2000


@dataclass(frozen=True)
class Candidates:
    path: str
    by_label: dict[str | None, list[Item]]  # None holds the unlabelled images
    sha256: str  # of their labels and bytes
    notes: tuple[str, ...] = ()  # these three are the listing's
    order: tuple[str, ...] = ()
    empty: tuple[str, ...] = ()

    @property
    def labelled(self) -> bool:
        return None not in self.by_label


def quota(per_class: int, classes: int) -> tuple[int, int]:
    """How many images of each class to fit on, and how many to hold out."""
    most = max(_IMAGES // classes, 1)
    return min(per_class, most), min(HELD_OUT, most)


def draw(path: str, per_class: int, seed: int) -> Candidates:
    try:
        listing = list_images(Path(path))
        # Spares replace the images that the model gets wrong.
        count = max(3 * sum(quota(per_class, len(listing.by_label))), 10) if listing.labelled else _UNLABELLED
        keys = {
            label: random.Random(seed).sample(listing.by_label[label], min(count, len(listing.by_label[label])))
            for label in sorted(listing.by_label, key=str)
        }
        items = iter(listing.fetch([key for drawn in keys.values() for key in drawn]))
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}. Check its permissions.") from error
    chosen = {label: list(islice(items, len(drawn))) for label, drawn in keys.items()}
    sha = hashlib.sha256()
    for label, drawn in chosen.items():
        sha.update(ascii((label, len(drawn))).encode())
        for item in drawn:
            sha.update(_digest(item))
    return Candidates(path, chosen, sha.hexdigest(), listing.notes, listing.order, listing.empty)


def _digest(item: Item) -> bytes:
    if isinstance(item, np.ndarray):
        kind = "" if item.dtype == np.uint8 else item.dtype.str
        return hashlib.sha256(f"{item.shape}{kind}".encode() + item.tobytes()).digest()
    try:
        if isinstance(item, Packed):
            return hashlib.sha256(item.read()).digest()
        if Path(item).is_file():
            with open(item, "rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    except (OSError, ValueError):
        pass  # it is skipped with a warning when its turn comes
    return b"unreadable"
