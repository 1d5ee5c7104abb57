"""An .npz of images and labels, or an .npy of images with its labels in a second one."""

import io
import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from scanner.errors import InputError
from scanner.inputs.archives import as_input_error, open_zip
from scanner.inputs.items import Item, Listing, check_count
from scanner.inputs.layouts.columns import label_heading, squeezed
from scanner.inputs.layouts.npy import Stored, describe
from scanner.inputs.layouts.splits import preference, split_in, words

_IMAGES = {"x", "images", "image", "imgs", "img", "data", "inputs", "features", "pixels", "samples"}
_CLASS_NAMES = ("classes", "classnames", "labelnames", "targetnames")
_CHANNELS = (1, 3, 4)


def read_npz(path: Path) -> Listing:
    with as_input_error(path, ".npz of plain arrays"):
        archive = open_zip(path)
        arrays = {
            member.filename[:-4]: describe(str(path), partial(archive.open, member), member.file_size)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        return listing(path, arrays, _images_key(path, arrays))


def read_npy(path: Path) -> Listing:
    """The labels of `x_test.npy` are in `y_test.npy`, those of `images.npy` in `labels.npy`, and so on."""
    arrays = {}
    for file in [path, *sorted(file for file in path.parent.iterdir() if file.suffix == ".npy" and file != path)]:
        if file == path or (_is_label(file.stem) and _subject(file.stem) == _subject(path.stem) and file.is_file()):
            with as_input_error(file, ".npy file"):
                arrays[file.stem] = describe(str(file), partial(io.FileIO, file), file.stat().st_size)
    with as_input_error(path, ".npy file"):
        return listing(path, arrays, path.stem)


def _is_label(key: str) -> bool:
    return label_heading(words(key)) is not None and squeezed(key) not in _CLASS_NAMES[1:]


def _subject(key: str) -> list[str]:
    """What is left of a name without the word for images or labels: the same for the two arrays of a pair."""
    rest = [word for word in words(key) if word not in _IMAGES and label_heading([word]) is None]
    return [*rest, *re.findall(r"\d+", key)]


def _images_key(path: Path, arrays: dict[str, Stored]) -> str:
    if "x" in arrays:
        return "x"
    stacks = [key for key, array in arrays.items() if len(array.shape) > 2 or _is_flat(array.shape)]
    keys = [key for key in arrays if _IMAGES.intersection(words(key)) and not _is_label(key)]
    keys = [key for key in keys if key in stacks] or [key for key in stacks if not _is_label(key)] or keys
    if not keys:
        listed = ", ".join(list(arrays)[:10]) or "none"
        raise InputError(f"{path} has no array of images (it has {listed}). Save it with numpy.savez(x=..., y=...).")
    keys.sort(key=lambda key: (_labels_key(path, arrays, key) is None, preference(key)))
    if len(keys) > 1 and split_in(keys[0]) == split_in(keys[1]) and not keys[0].startswith("arr_"):
        raise InputError(f"{path}: the images could be `{keys[0]}` or `{keys[1]}`. Save the right one as `x`.")
    return keys[0]


def _labels_key(path: Path, arrays: dict[str, Stored], images: str) -> str | None:
    if images == "x" and "y" in arrays:
        return "y"
    if found := re.fullmatch(r"arr_(\d{1,3})", images):  # saved without names
        later = [f"arr_{at}" for at in range(int(found[1]) + 1, len(arrays))]
        fitting = (key for key in later if key in arrays and arrays[key].shape[:1] == arrays[images].shape[:1])
        return next((key for key in fitting if len(arrays[key].shape) < 3), None)
    keys = [key for key in arrays if key != images and _is_label(key) and split_in(key) == split_in(images)]
    keys = [key for key in keys if arrays[key].shape[:1] == arrays[images].shape[:1] or key != "classes"]
    if len(keys) < 2:
        return next(iter(keys), None)
    bare = ["".join(word for word in words(key) if not split_in(word)) for key in keys]
    if (best := label_heading(bare)) is None:
        raise InputError(f"{path}: the labels could be `{keys[0]}` or `{keys[1]}`. Save the right one as `y`.")
    return keys[best]


def listing(path: Path, arrays: dict[str, Stored], images: str) -> Listing:
    x, labels = arrays[images], _labels_key(path, arrays, images)
    _check_stack(x, images)
    names = next((key for key in arrays if key != labels and squeezed(key) in _CLASS_NAMES), None)
    order: tuple[str, ...] = ()
    by_label: dict[str | None, list[int]] = {}
    if labels is None:
        by_label[None] = list(range(x.shape[0]))
    else:
        y = _labels(arrays[labels], labels, x.shape[0])
        if names and arrays[names].dtype.kind == "U" and y.dtype.kind == "i":
            stated = tuple(arrays[names].whole().reshape(-1).tolist())
            order = stated if y.max() < len(stated) == len(set(stated)) else ()
        for row, label in enumerate(y.tolist()):
            by_label.setdefault(order[label] if order else str(label), []).append(row)
    notes = []
    if unused := [key for key in arrays if key not in (images, labels, names if order else None)]:
        used = " and ".join(f"`{key}`" for key in (images, labels) if key)
        notes.append(f"Used {used}, and ignored {len(unused)} of the arrays: {', '.join(unused[:8])}.")
    elif labels and path.suffix.lower() == ".npy":
        notes.append(f"The images' labels were taken from {labels}.npy.")

    def fetch(rows: Sequence[int]) -> list[Item]:
        with as_input_error(path, "file of arrays"):
            found = x.rows(rows)
        return list(as_images([found[row] for row in rows]))

    return Listing(by_label, fetch, tuple(notes), order)


def square_side(count: int) -> int | None:
    """Of the square grey or RGB image that has this many values, if there is one."""
    sides = {channels: math.isqrt(count // channels) for channels in (1, 3)}
    return next((side for channels, side in sides.items() if side > 4 and channels * side**2 == count), None)


def _is_flat(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and square_side(shape[1]) is not None


def _check_stack(x: Stored, key: str) -> None:
    if x.dtype.hasobject:
        x.whole()  # says why not
    grey = len(x.shape) == 3 and x.shape[2] not in (1, 3)  # else it is one image, not a stack
    coloured = len(x.shape) == 4 and (x.shape[3] in _CHANNELS or x.shape[1] in _CHANNELS)
    if not (grey or coloured or _is_flat(x.shape)) or x.dtype.kind not in "uifb" or 0 in x.shape:
        raise InputError(
            f"{x.where}: `{key}` is not a stack of images (it is {x.dtype} of shape {x.shape}). "
            "Save numbers of shape (N, height, width, channels)."
        )
    check_count(x.shape[0], x.where)


def _labels(stored: Stored, key: str, count: int) -> np.ndarray:
    """Indices or names, one for each image."""
    y = stored.whole()
    if y.ndim == 2 and y.shape[1] > 1 and len(y) == count and y.dtype.kind in "uifb":
        if ((y == y.max(1, keepdims=True)).sum(1) != 1).any():
            raise InputError(f"{stored.where}: some rows of `{key}` mark no class or several. Give each image one.")
        y = y.argmax(1)
    y = y.reshape(-1)
    if len(y) == count and y.dtype.kind in "US":
        return np.char.decode(y, "utf-8") if y.dtype.kind == "S" else y
    if len(y) == count and y.dtype.kind in "uifb" and np.all((y >= 0) & (y < 1e9) & (y == np.rint(y))):
        return y.astype(np.int64)
    raise InputError(f"{stored.where}: `{key}` must hold one class index or name for each of the {count} images.")


def as_images(rows: list[np.ndarray]) -> list[np.ndarray]:
    """Each as (height, width, channels)."""
    shape = rows[0].shape
    if len(shape) == 3:
        return rows if shape[2] in _CHANNELS else [row.transpose(1, 2, 0) for row in rows]
    if len(shape) == 2:
        return [row[..., None] for row in rows]
    side = square_side(shape[0]) or 1
    by_pixel = [row.reshape(side, side, -1) for row in rows]
    by_plane = [row.reshape(-1, side, side).transpose(1, 2, 0) for row in rows]
    return min(by_pixel, by_plane, key=_roughness)  # read the wrong way, neighbouring pixels are strangers


def _roughness(images: list[np.ndarray]) -> float:
    x = np.nan_to_num(np.array(images[:32], np.float32))
    return sum(float(np.abs(np.diff(x, axis=axis)).mean()) for axis in (1, 2, 3) if x.shape[axis] > 1)
