"""A tree of image files: class folders or a flat folder, perhaps inside wrappers or splits, perhaps with a table."""

import posixpath
from collections import Counter
from dataclasses import replace

from scanner.errors import InputError
from scanner.inputs import label_files
from scanner.inputs.items import Listing, is_image
from scanner.inputs.layouts import tables
from scanner.inputs.layouts.locating import SIDE_FOLDERS
from scanner.inputs.layouts.splits import is_split, preference, split_in
from scanner.inputs.stores import Folder, Store

_OWN_TABLES = (
    "metadata.jsonl",
    "metadata.csv",
    "_classes.csv",
    "_annotations.coco.json",
)  # Hugging Face's and Roboflow's
_MOST_TABLES = 8  # a folder with more has one for each image, not one for the set

Found = tuple[Listing, str | None]  # the images, and the table that labelled them if one did


def read(store: Store, top: Folder) -> Listing:
    refusals: list[str] = []
    listing, table = _read(store, top, refusals)
    used = {posixpath.normpath(path) for paths in listing.by_label.values() for path in paths}
    unused = [path for path in top.all_files() if path not in used and path != table]
    notes = label_files.note(unused)
    if not listing.labelled:
        notes += [f"No labels were found: {why}" for why in refusals[:3]]
    kinds = Counter(map(_kind, unused))
    kinds["hidden"] = sum(folder.hidden for folder in top.walk())
    if kinds.total():
        notes.append(f"Ignored {kinds.total()} of the image set's files: {counted(kinds)}.")
    return replace(listing, notes=(*listing.notes, *notes))


def counted(kinds: Counter[str]) -> str:
    common = [(kind, count) for kind, count in kinds.most_common(8) if count]
    rest = kinds.total() - sum(count for _, count in common)
    return ", ".join(f"{count} {kind}" for kind, count in common) + (f" and {rest} others" if rest else "")


def suffix_of(path: str) -> str:
    return posixpath.splitext(path)[1].lower()[:12] or "without a suffix"


def _kind(path: str) -> str:
    return f"{suffix_of(path)} outside the part that was used" if is_image(path) else suffix_of(path)


def _read(store: Store, folder: Folder, refusals: list[str]) -> Found:
    """Why a table could not be read goes into `refusals`."""
    below = {name: list(filter(is_image, child.all_files())) for name, child in folder.folders.items()}
    filled = [name for name, images in below.items() if images]
    has_classes = len(filled) > 1 and not _splits(filled)
    if found := _by_table(store, _tables(folder, own_only=has_classes), refusals):
        return found
    found = _by_folders(store, folder, below, refusals)
    if found[0].labelled:
        return found
    sides = [child for name, child in folder.folders.items() if name.lower() in SIDE_FOLDERS and not below[name]]
    return _by_table(store, [table for side in sides for table in _tables(side, own_only=False)], refusals) or found


def _by_table(store: Store, paths: list[str], refusals: list[str]) -> Found | None:
    for table in paths:
        try:
            listing = tables.read(store, table, headed_only=True)
        except InputError as error:
            if label_files.may_hold_labels(table):
                refusals.append(str(error))
            continue
        if len(listing.by_label) > 1:
            return listing.noting(f"The images' labels were taken from {table!r}."), table
    return None


def _by_folders(store: Store, folder: Folder, below: dict[str, list[str]], refusals: list[str]) -> Found:
    filled = [name for name, images in below.items() if images]
    loose = list(filter(is_image, folder.files))
    if splits := _splits(filled):
        parts = {name: _read(store, folder.folders[name], refusals) for name in splits}
        best = min(splits, key=lambda name: (not parts[name][0].labelled, preference(name)))
        note = f"The images' folder holds splits ({', '.join(splits)}), not classes. Only {best} was used."
        return parts[best][0].noting(note), parts[best][1]
    if len(filled) > 1:
        empty = tuple(name for name in below if name not in filled)
        notes = (f"Passed over {len(empty)} of the folders, with no images: {', '.join(empty[:5])}.",) if empty else ()
        return Listing({name: below[name] for name in filled}, store.fetch, notes, empty=empty), None
    if filled and len(below[filled[0]]) > len(loose):
        return _read(store, folder.folders[filled[0]], refusals)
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
