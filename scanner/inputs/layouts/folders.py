"""A tree of image files: class folders or a flat folder, perhaps inside wrappers or splits, perhaps with a table."""

import posixpath
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from scanner.errors import InputError
from scanner.inputs.items import Listing, is_image
from scanner.inputs.layouts import tables
from scanner.inputs.layouts.splits import is_split, preference, split_in
from scanner.inputs.stores import Folder, Store

_OWN_TABLES = ("metadata.jsonl", "metadata.csv", "_classes.csv")  # Hugging Face's and Roboflow's
_MOST_TABLES = 8  # a folder with more has one for each image, not one for the set


def read(store: Store, top: Folder) -> Listing:
    listing, table = _read(store, top)
    used = {posixpath.normpath(path) for paths in listing.by_label.values() for path in paths}
    kinds = Counter(_kind(path) for path in top.all_files() if path not in used and path != table)
    kinds["hidden"] = sum(folder.hidden for folder in top.walk())
    if not kinds.total():
        return listing
    note = f"Ignored {kinds.total()} of the image set's files: {counted(kinds)}."
    return replace(listing, notes=(*listing.notes, note))


def counted(kinds: Counter[str]) -> str:
    common = [(kind, count) for kind, count in kinds.most_common(8) if count]
    rest = kinds.total() - sum(count for _, count in common)
    return ", ".join(f"{count} {kind}" for kind, count in common) + (f" and {rest} others" if rest else "")


def suffix_of(path: str) -> str:
    return posixpath.splitext(path)[1].lower()[:12] or "without a suffix"


def _kind(path: str) -> str:
    return f"{suffix_of(path)} outside the part that was used" if is_image(path) else suffix_of(path)


def _read(store: Store, folder: Folder) -> tuple[Listing, str | None]:
    """The images, and the table that labelled them if one did."""
    below = {name: list(filter(is_image, child.all_files())) for name, child in folder.folders.items()}
    filled = [name for name, images in below.items() if images]
    loose = list(filter(is_image, folder.files))
    splits = _splits(filled)
    has_classes = len(filled) > 1 and not splits
    for table in _tables(folder, own_only=has_classes):
        with suppress(InputError):
            listing = tables.read(store, table, headed_only=True)
            if len(listing.by_label) > 1:
                return listing.noting(f"The images' labels were taken from {table!r}."), table
    if splits:
        parts = {name: _read(store, folder.folders[name]) for name in splits}
        best = min(splits, key=lambda name: (not parts[name][0].labelled, preference(name)))
        note = f"The images' folder holds splits ({', '.join(splits)}), not classes. Only {best} was used."
        return parts[best][0].noting(note), parts[best][1]
    if has_classes:
        empty = tuple(name for name in below if name not in filled)
        notes = (f"Passed over {len(empty)} of the folders, with no images: {', '.join(empty[:5])}.",) if empty else ()
        return Listing({name: below[name] for name in filled}, store.fetch, notes, empty=empty), None
    if filled and len(below[filled[0]]) > len(loose):
        return _read(store, folder.folders[filled[0]])
    return Listing({None: loose}, store.fetch), None


def _splits(names: list[str]) -> list[str]:
    """`train` can be a class too, so it takes two kinds of split, and few other folders."""
    mentioning = [name for name in names if split_in(name)]
    splits = mentioning if mentioning == names else list(filter(is_split, names))
    return splits if len(set(map(split_in, splits))) > 1 and len(names) - len(splits) <= 2 else []


def _tables(folder: Folder, own_only: bool) -> list[str]:
    names = {path: posixpath.basename(path).lower() for path in folder.files}
    own = [path for path, name in names.items() if name in _OWN_TABLES]
    others = [
        path
        for path, name in names.items()
        if name.endswith(tables.SUFFIXES) and path not in own and "submission" not in name and "pred" not in name
    ]
    if own_only or len(others) > _MOST_TABLES:
        return own
    return own + sorted(others, key=lambda path: (split_in(names[path]) is None, preference(names[path])))
