"""The few images that a scan may use, drawn by seed before any model is involved."""

import hashlib
import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scanner.inputs.listing import Item, Listing, list_images

HELD_OUT = 8  # images a class, for trying a trigger on images that it was not fitted on
_IMAGES = 1000  # with many classes, each gets fewer images
_UNLABELLED = 2000


@dataclass(frozen=True)
class Candidates:
    path: str
    by_label: Listing
    sha256: str  # of their labels and bytes

    @property
    def labelled(self) -> bool:
        return None not in self.by_label


def quota(per_class: int, classes: int) -> tuple[int, int]:
    """How many images of each class to fit on, and how many to hold out."""
    most = max(_IMAGES // classes, 1)
    return min(per_class, most), min(HELD_OUT, most)


def draw(path: str, per_class: int, seed: int) -> Candidates:
    listing = list_images(Path(path))
    # Spares replace the images that the model gets wrong.
    count = _UNLABELLED if None in listing else max(3 * sum(quota(per_class, len(listing))), 10)
    sha = hashlib.sha256()
    chosen: Listing = {}
    for label in sorted(listing, key=str):
        items = listing[label]
        chosen[label] = random.Random(seed).sample(items, min(count, len(items)))
        sha.update(ascii((label, len(chosen[label]))).encode())
        for item in chosen[label]:
            sha.update(_digest(item))
    return Candidates(path, chosen, sha.hexdigest())


def _digest(item: Item) -> bytes:
    if isinstance(item, np.ndarray):
        return hashlib.sha256(str(item.shape).encode() + item.tobytes()).digest()
    try:
        if Path(item).is_file():
            with open(item, "rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    except (OSError, ValueError):
        pass  # it is skipped with a warning when its turn comes
    return b"unreadable"
