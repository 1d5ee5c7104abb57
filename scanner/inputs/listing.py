"""List the images at a path, without decoding any."""

import os
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scanner.errors import InputError
from scanner.inputs.text import as_index, fold, read_rows

SUFFIXES = (".png", ".jpg", ".jpeg", ".jfif", ".webp", ".bmp", ".tif", ".tiff", ".ppm", ".pgm", ".pnm")
_LABEL_HEADINGS = ("label", "class", "classid", "class id", "class name", "category", "target", "y")

Item = str | np.ndarray  # a file's path, or one image of an array
Listing = dict[str | None, list[Item]]  # by label; None holds unlabelled images


def list_images(path: Path) -> Listing:
    try:
        if path.is_dir():
            listing = _folder(path)
        elif not path.is_file():
            raise InputError(f"there are no images at {path}. Give a folder, a .csv or an .npz file.")
        elif path.suffix.lower() == ".npz":
            listing = _arrays(path)
        elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
            listing = _table(path)
        else:
            raise InputError(f"{path} is not a folder, a .csv or an .npz file. Give one of those to --images.")
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}. Check its permissions.") from error
    if not any(listing.values()):
        raise InputError(f"{path} holds no images. Use PNG, JPEG, WebP, BMP, TIFF or PPM files.")
    return listing


def _visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX", "@eaDir"))


def _files(folder: Path) -> Iterator[Item]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(filter(_visible, folders))
        yield from (os.path.join(parent, n) for n in sorted(names) if _visible(n) and n.lower().endswith(SUFFIXES))


def _folder(path: Path) -> Listing:
    folders = [child for child in sorted(path.iterdir()) if _visible(child.name) and child.is_dir()]
    if {child.name.lower() for child in folders} >= {"train"} and len(folders) <= 4:
        splits = {"train", "test", "val", "valid", "validation"}
        if all(child.name.lower() in splits for child in folders):
            raise InputError(f"{path} holds data set splits, not classes. Give one of them, such as {folders[0]}.")
    listing: Listing = {child.name: list(_files(child)) for child in folders}
    return listing if any(listing.values()) else {None: list(_files(path))}


def _table(path: Path) -> Listing:
    rows = read_rows(path)
    if rows and len(rows[0]) == 1 and all(not row[0].lower().endswith(SUFFIXES) for row in rows):
        rows = [row[0].rsplit(maxsplit=1) for row in rows]  # "path label", as Caffe wrote it
    cells = [(r, c) for r, row in enumerate(rows[:5]) for c, cell in enumerate(row) if cell.lower().endswith(SUFFIXES)]
    if not cells:
        raise InputError(f"{path} has no column of image paths. Write one `path,label` row for each image.")
    first, file_column = cells[0]
    heading = [fold(cell) for cell in rows[first - 1]] if first else []
    others = [column for column in range(len(rows[first])) if column != file_column]
    named = [heading.index(word) for word in _LABEL_HEADINGS if word in heading]
    if len(others) > 1 and not named:
        raise InputError(f"{path} has several columns that could be the label. Head the right one `label`.")
    label_column = next(iter(named or others), None)
    listing: Listing = {}
    for row in rows[first:]:
        if row == rows[first - 1] and first:
            continue  # the heading again, where two files were joined
        label = None if label_column is None else "".join(row[label_column : label_column + 1])
        if label == "" or not row[file_column]:
            raise InputError(f"{path}: the row {', '.join(row)!r} lacks a path or a label. Complete or remove it.")
        number = as_index(label)
        file = os.path.join(path.parent, row[file_column].replace("\\", "/"))
        listing.setdefault(label if number is None else str(number), []).append(file)
    return listing


def _arrays(path: Path) -> Listing:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            names, x, y = list(arrays), arrays.get("x"), arrays.get("y")
    except (ValueError, EOFError, TypeError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not an .npz of plain arrays. Save it with numpy.savez(x=..., y=...).") from error
    if x is None:
        raise InputError(f"{path} has no array `x` (it has {', '.join(names)}). Save it with x=..., y=...")
    x = x[..., None] if x.ndim == 3 else x
    if x.ndim == 4 and x.shape[3] not in (1, 3, 4):
        x = x.transpose(0, 2, 3, 1)
    if x.ndim != 4 or x.shape[3] not in (1, 3, 4) or x.dtype.kind not in "uif" or not x.size:
        raise InputError(f"{path}: `x` is not a stack of images. Save numbers of shape (N, height, width, channels).")
    if x.dtype != np.uint8:
        if not (x.min() >= 0 and (x.max() <= 255 or x.dtype == np.uint16)):
            raise InputError(f"{path}: `x` is outside 0 to 255, so it looks normalised. Save the raw pixels.")
        x = np.rint(x * (255 if x.max() <= 1 else 1 / 257 if x.max() > 255 else 1)).astype(np.uint8)
    if y is None:
        return {None: list(x)}
    y = y.argmax(1) if y.ndim == 2 and y.shape[1] > 1 else y.reshape(-1)
    if len(y) != len(x) or (y.dtype.kind not in "US" and not np.all((y >= 0) & (y == np.rint(y)))):
        raise InputError(f"{path}: `y` must hold one class index or name for each of the {len(x)} images.")
    listing: Listing = {}
    for image, label in zip(x, (y if y.dtype.kind in "US" else y.astype(int)).astype(str).tolist(), strict=True):
        listing.setdefault(label, []).append(image)
    return listing
