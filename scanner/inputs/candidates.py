"""The few images that a scan may use, drawn by seed before any model is involved."""

import hashlib
import random
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from converters.errors import first_line
from scanner.errors import InputError
from scanner.inputs.items import Changed, Encoded, Item, Listing
from scanner.inputs.listing import list_images

HELD_OUT = 8  # images a class, for trying a trigger on images that it was not fitted on
_IMAGES = 1000  # with many classes, each gets fewer images
_UNLABELLED = 2000
_ROUNDS = 8  # of drawing, to make up for copies


@dataclass(frozen=True)
class Candidates:
    path: str
    per_class: int
    seed: int
    by_label: dict[str | None, list[Item]]  # None holds the unlabelled images
    sha256: str  # of their labels and bytes
    copies: int  # drawn too, and left out
    listed: str  # a digest of every image's place and label, drawn or not
    notes: tuple[str, ...]  # these three are the listing's
    order: tuple[str, ...]
    empty: tuple[str, ...]

    @property
    def labelled(self) -> bool:
        return None not in self.by_label

    def check_unchanged(self) -> None:
        """Raise unless the same draw still comes out. Files that play no part in it may come and go."""
        try:
            again = draw(self.path, self.per_class, self.seed)
        except InputError as error:
            raise Changed(self.path) from error
        if (again.sha256, again.listed) != (self.sha256, self.listed):
            raise Changed(self.path)


def quota(per_class: int, classes: int) -> tuple[int, int]:
    """How many images of each class to fit on, and how many to hold out."""
    most = max(_IMAGES // classes, 1)
    return min(per_class, most), min(HELD_OUT, most)


def draw(path: str, per_class: int, seed: int) -> Candidates:
    try:
        listing = list_images(Path(path))
        # Spares replace the images that the model gets wrong.
        count = max(3 * sum(quota(per_class, len(listing.by_label))), 10) if listing.labelled else _UNLABELLED
        hands = {label: _Hand(len(listing.by_label[label]), count, seed) for label in sorted(listing.by_label, key=str)}
        _deal(listing, hands)
    except OSError as error:
        raise InputError(
            f"cannot read {Path(str(error.filename or path))}: {error.strerror}. Check its permissions."
        ) from error
    sha = hashlib.sha256()
    for label, hand in hands.items():
        sha.update(ascii((label, len(hand.items) + hand.copies)).encode() + b"".join(hand.digests))
    return Candidates(
        path=path,
        per_class=per_class,
        seed=seed,
        by_label={label: hand.items for label, hand in hands.items()},
        sha256=sha.hexdigest(),
        copies=sum(hand.copies for hand in hands.values()),
        listed=hashlib.sha256(ascii((listing.by_label, listing.order)).encode()).hexdigest(),
        notes=listing.notes,
        order=listing.order,
        empty=listing.empty,
    )


class _Hand:
    """The different images that were drawn for one label, out of `size`."""

    def __init__(self, size: int, count: int, seed: int) -> None:
        self.items: list[Item] = []
        self.digests: list[bytes] = []
        self.copies = 0
        self._size, self._count, self._random = size, count, random.Random(seed)
        self._tried: set[int] = set()
        self._seen: set[bytes] = set()

    def next_places(self) -> list[int]:
        if self._is_full():
            return []
        left = [place for place in range(self._size) if place not in self._tried]
        places = self._random.sample(left, min(self._count, len(left)))
        self._tried.update(places)
        return places

    def offer(self, item: Item) -> None:
        if self._is_full():
            return
        item, digest = _sealed(item)
        if digest in self._seen:
            self.copies += 1
            return
        self.items.append(item)
        self.digests.append(digest or b"unreadable")
        if digest:
            self._seen.add(digest)

    def _is_full(self) -> bool:
        return len(self.items) == self._count


def _deal(listing: Listing, hands: dict[str | None, _Hand]) -> None:
    """Each round fetches for all labels at once, since some sets can only be read from their start."""
    for _ in range(_ROUNDS):
        wanted = [(label, place) for label, hand in hands.items() for place in hand.next_places()]
        if not wanted:
            return
        items = listing.fetch([listing.by_label[label][place] for label, place in wanted])
        for (label, _), item in zip(wanted, items, strict=True):
            hands[label].offer(item)


def _sealed(item: Item) -> tuple[Item, bytes | None]:
    """The item's digest, and an item that never gives other bytes than those that were hashed."""
    if isinstance(item, np.ndarray):
        kind = "" if item.dtype == np.uint8 else item.dtype.str
        return item, hashlib.sha256(f"{item.shape}{kind}".encode() + item.tobytes()).digest()
    try:
        digest = hashlib.sha256(item.read()).digest()
    except (OSError, ValueError) as error:  # it is skipped with a warning when its turn comes
        return Encoded(item.name, partial(_fail, getattr(error, "strerror", None) or first_line(error))), None
    return Encoded(item.name, partial(_read_again, item, digest)), digest


def _fail(why: str) -> bytes:
    raise ValueError(why)


def _read_again(file: Encoded, digest: bytes) -> bytes:
    try:
        data = file.read()
    except (OSError, ValueError) as error:
        raise Changed(file.name) from error
    if hashlib.sha256(data).digest() != digest:
        raise Changed(file.name)
    return data
