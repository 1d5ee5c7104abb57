"""MNIST's IDX files, plain or with gzip: one of images, and one of labels with a like name."""

import gzip
import io
import posixpath
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, cast

import numpy as np

from scanner.errors import InputError
from scanner.inputs.archives import as_input_error
from scanner.inputs.items import Listing
from scanner.inputs.layouts import arrays
from scanner.inputs.layouts.npy import Stored
from scanner.inputs.layouts.splits import preference, split_in
from scanner.inputs.stores import Store

_SUFFIX = re.compile(r"[-._](idx\d?([-._](u?byte|short|int|float|double))?|ubyte)(\.gz)?$", re.IGNORECASE)
_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def is_idx(name: str) -> bool:
    return bool(_SUFFIX.search(name))


def read(store: Store, names: Sequence[str], given: str | None = None) -> Listing:
    """The `given` file, or else the best split among the IDX files that are named."""
    files = {_stem(name): name for name in sorted(names, reverse=True)}  # an unpacked file over its .gz
    if given:
        files[_stem(given)] = given
    labels = {stem: files.get(_renamed(stem, "images?", "labels")) for stem in files if not _is_labels(stem)}
    stems = [stem for stem in labels if not given or _stem(given) in (stem, _renamed(stem, "images?", "labels"))]
    if not stems:
        raise InputError(f"{store.shown(given or names[0])} holds labels alone. Put the file of images beside it.")
    sets = {_set_of(stem): files[stem] for stem in stems}
    if len(sets) > 1:
        first, second, *_ = sorted(sets.values())
        raise InputError(f"{store.shown()} holds several image sets, such as {first!r} and {second!r}. Give one file.")
    best = min(stems, key=lambda stem: (not labels[stem], preference(posixpath.basename(stem))))
    used = {key: name for key, name in (("images", files[best]), ("labels", labels[best])) if name}
    stored = {key: _describe(store, name) for key, name in used.items()}
    if "labels" in stored and stored["labels"].shape[1:] == (8,) and "qmnist" in best.lower():
        stored["labels"] = _first_column(stored["labels"])
    where = Path(store.shown(files[best]))
    with as_input_error(where, "IDX file"):
        listing = arrays.listing(where, stored, "images")
    return listing.noting(f"Used {' and '.join(map(repr, used.values()))}.") if len(files) > len(used) else listing


def _stem(name: str) -> str:
    """Kaggle's copies lie each in a folder of its own name."""
    folder, base = posixpath.split(name)
    folder = posixpath.dirname(folder) if is_idx(folder) else folder
    return posixpath.join(folder, _SUFFIX.sub("", base).lower().replace("t10k", "test"))


def _is_labels(stem: str) -> bool:
    return "label" in posixpath.basename(stem)


def _renamed(stem: str, old: str, new: str) -> str:
    folder, base = posixpath.split(stem)
    return posixpath.join(folder, re.sub(old, new, base)) if re.search(old, base) else ""


def _set_of(stem: str) -> tuple[str, ...]:
    """The same for the splits of one set."""
    return tuple(word for word in re.split(r"[-_./]", stem) if not split_in(word))


@contextmanager
def _opened(store: Store, name: str) -> Iterator[IO[bytes]]:
    """By content, as browsers unpack a download and leave its name."""
    with store.open(name) as file:
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        yield cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb")) if packed else file


def _describe(store: Store, name: str) -> Stored:
    where = store.shown(name)
    with as_input_error(Path(where), "IDX file"), _opened(store, name) as file:
        zero, code, rank = struct.unpack(">HBB", file.read(4))
        if zero or code not in _DTYPES or not rank:
            raise ValueError("it does not start as one")
        shape = struct.unpack(f">{rank}I", file.read(4 * rank))
    return Stored(where, partial(_opened, store, name), 4 + 4 * rank, shape, np.dtype(_DTYPES[code]), False)


def _first_column(labels: Stored) -> Stored:
    """QMNIST has the class, then seven numbers about the writer."""
    with as_input_error(Path(labels.where), "IDX file"):
        column = labels.whole()[:, 0].tobytes()
    return replace(labels, open=partial(io.BytesIO, column), start=0, shape=labels.shape[:1])
