"""Files that may hold labels and were not read. The report names them, so that nobody thinks they were used."""

import os
import posixpath
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from scanner.inputs.layouts.idx import is_idx
from scanner.inputs.stores import is_hidden

_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".xml", ".yaml", ".yml", ".xlsx", ".xls", ".ods", ".mat"),
    *(".npy", ".npz", ".parquet", ".arff", ".h5", ".hdf5", ".pkl", ".pickle", ".lst", ".manifest", ".sqlite", ".db"),
)
_ABOUT = re.compile(r"readme|licen[cs]e|copying|requirements|citation|(preprocessor_)?config\.json", re.IGNORECASE)
_OF_LABELS = re.compile(r"label|annotation|ground.?truth|metadata", re.IGNORECASE)
_SHOWN = 5


def may_hold_labels(path: str) -> bool:
    name = posixpath.basename(path).lower()
    return not _ABOUT.match(name) and (name.removesuffix(".gz").endswith(_SUFFIXES) or is_idx(name))


def note(paths: Iterable[str]) -> list[str]:
    """One, or none if none of these may hold labels. Those nearest the top come first."""
    found = sorted(filter(may_hold_labels, paths), key=lambda path: (path.count("/"), path))
    if not found:
        return []
    rest = f" and {len(found) - _SHOWN} more" if len(found) > _SHOWN else ""
    return [
        f"No image's label was taken from {', '.join(map(repr, found[:_SHOWN]))}{rest}. "
        "To use a table of labels, give it to --images."
    ]


def beside(path: Path) -> list[str]:
    """The files next to an image set whose names suggest its labels."""
    place = Path(os.path.realpath(path)) if path.is_dir() else path
    with suppress(OSError):  # the folder around the set is not part of it
        others = [file for file in place.parent.iterdir() if file != place and not is_hidden(file.name)]
        return [file.name for file in others if _OF_LABELS.search(file.name) or file.stem == place.stem]
    return []
