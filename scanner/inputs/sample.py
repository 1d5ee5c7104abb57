"""An even share of each class's images, drawn by a fixed seed, and decoded one at a time."""

import random
from collections.abc import Iterator
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

from PIL import Image

from converters.errors import first_line
from scanner.errors import InputError
from scanner.inputs import pixel_range
from scanner.inputs.decoding import decode
from scanner.inputs.items import Item
from scanner.inputs.labels import ImageLabels
from scanner.inputs.listing import list_images


class Sample:
    def __init__(self, path: str, most: int, pixel_max: float | None) -> None:
        try:
            listing = list_images(Path(path))
            drawn = _in_turn(listing.by_label, most)
            items = listing.fetch([key for _, key in drawn])
        except OSError as error:
            raise InputError(
                f"cannot read {error.filename or path}: {error.strerror}. Check its permissions."
            ) from error
        self._path, self._entries = path, [(label, item) for (label, _), item in zip(drawn, items, strict=True)]
        found = [label for label in listing.by_label if label is not None] if listing.labelled else []
        self.labels = ImageLabels(found, listing.order, listing.empty)
        measured = pixel_range.measure(items, path, pixel_max)
        self._whites, self._notes = measured.whites, [*listing.notes, *measured.notes]
        if (total := sum(map(len, listing.by_label.values()))) > most:
            self._notes.append(f"Only {most} of the {total} images were drawn. Raise --limit for more.")
        self._unreadable: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def decoded(self) -> Iterator[tuple[Image.Image, str | None, Item]]:
        """Each with its label, taking one of each class in turn."""
        for place, (label, item) in enumerate(self._entries):
            try:
                image = decode(item, self._whites)
            except Exception as error:
                self._unreadable[place] = f"{item}: {first_line(error)}"
            else:
                yield image, label, item
        if len(self._unreadable) == len(self):
            raise InputError(
                f"none of the images in {self._path} can be read ({self._unreadable[0]}). Check the files."
            )

    def warnings(self) -> list[str]:
        skipped = list(self._unreadable.values())
        return [*self._notes, *([f"{len(skipped)} of the images cannot be read ({skipped[0]})."] if skipped else [])]


def _in_turn(by_label: dict[str | None, list[Any]], most: int) -> list[tuple[str | None, Any]]:
    columns = []
    for label in sorted(by_label, key=str):
        keys = by_label[label]
        places = random.Random(0).sample(range(len(keys)), min(most, len(keys)))
        columns.append([(label, keys[place]) for place in places])
    return [entry for entry in chain.from_iterable(zip_longest(*columns)) if entry][:most]
