"""From the file names or ids in a table to the images that they mean."""

import os
import posixpath
import unicodedata
from collections.abc import Sequence

from scanner.errors import InputError
from scanner.inputs.items import is_image
from scanner.inputs.layouts.splits import split_in, words
from scanner.inputs.stores import Store

# A table in a folder with such a name describes images that are beside that folder.
SIDE_FOLDERS = {"annotation", "annotations", "label", "labels", "meta", "metadata", "splits", "lists", "csv"}


def locate(store: Store, table: str, cells: Sequence[str], labels: Sequence[str | None]) -> list[str | None]:
    """Paths are relative to the table. If most lead nowhere, the files are looked for by name in the folders below."""
    home = posixpath.dirname(table)
    cells = [cell.replace("\\", "/") for cell in cells]
    paths = [posixpath.join(home, cell) for cell in cells]
    direct = [path if store.has(path) else None for path in paths]
    if 2 * direct.count(None) < len(direct):
        return direct
    if os.path.basename(os.path.realpath(store.shown(home))).lower() in SIDE_FOLDERS:
        home = posixpath.dirname(home) if home else ".."
    by_tail: dict[tuple[str, ...], list[str]] = {}
    for path in filter(is_image, store.tree(home).all_files()):
        parts = _parts(path)
        for tail in {tuple(parts[-1:]), tuple(parts[-2:])}:
            by_tail.setdefault(tail, []).append(path)
    found = []
    for known, cell, label in zip(direct, cells, labels, strict=True):
        parts = _parts(cell)
        alike = by_tail.get(tuple(parts[-2:])) or by_tail.get((parts[-1],), [])
        found.append(known or _best(alike, cell, label, store, table))
    return found


def _parts(path: str) -> list[str]:
    """Without the suffix, which ids lack, or the differences that copying between systems makes."""
    path = posixpath.splitext(path)[0] if is_image(path) else path
    return unicodedata.normalize("NFC", path).lower().split("/")


def _best(paths: list[str], cell: str, label: str | None, store: Store, table: str) -> str | None:
    """Among files of one name: the longest shared path, then the table's own split or name, then the row's label."""
    if len(paths) < 2:
        return next(iter(paths), None)
    name, wanted = posixpath.splitext(posixpath.basename(table))[0], _parts(cell)

    def merit(path: str) -> tuple[int, bool, bool, bool]:
        parts = _parts(path)
        shared = max(count for count in range(1, len(parts) + 1) if parts[-count:] == wanted[-count:])
        folders = path.split("/")[:-1]
        same_split = split_in(name) is not None and split_in(name) in map(split_in, folders)
        return shared, same_split or words(name) in map(words, folders), label in folders, path.endswith(cell)

    first, second, *_ = sorted(paths, key=merit, reverse=True)
    if merit(first) == merit(second):
        raise InputError(
            f"{store.shown(table)}: {cell!r} could be {first!r} or {second!r}. "
            "Write whole paths in the table, or move it into the folder that it describes."
        )
    return first
