"""List the images at a path, without decoding any."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from scanner.errors import InputError
from scanner.inputs import label_files
from scanner.inputs.archives import Tar, Zip
from scanner.inputs.items import FORMATS, Listing, is_image
from scanner.inputs.layouts import arrays, folders, idx, parquet, pixel_columns, pixel_tables, tables
from scanner.inputs.layouts.splits import preference, split_in
from scanner.inputs.stores import Disk, Folder, Store

_PICKLES = re.compile(r"(.*/)?(data_batch_\d|test_batch|batches\.meta|meta|.*\.(pkl|pickle|p|pt|pth))", re.IGNORECASE)
_KINDS = "a folder, a zip or tar file, a .csv, .json or .jsonl table, a .parquet, an .npz, an .npy or an IDX file"
_CARD_PICTURES = 10  # fewer image files, beside a file that holds a whole set, only illustrate it
_MOST_TABLES = 20


def _files(store: Store, top: Folder | None = None) -> Listing:
    top = top or store.tree()
    files = list(top.all_files())
    images = sum(map(is_image, files))
    if images < _CARD_PICTURES and (listing := _pixels(store, files)):
        return listing
    if images:
        return folders.read(store, top)
    if any(map(_PICKLES.fullmatch, files)):
        raise _pickled(store.shown())
    if inner := next((name for name in files if _reader(name) and not name.lower().endswith(tables.SUFFIXES)), None):
        advice = "Give that to --images." if isinstance(store, Disk) else "Unpack that, and give it to --images."
        raise InputError(f"{store.shown()} holds no image files, but it has {inner!r}. {advice}")
    others = f" (it has {folders.counted(Counter(map(folders.suffix_of, files)))})" if files else ""
    raise InputError(f"{store.shown()} holds no images{others}. Use {FORMATS} files.")


def _pixels(store: Store, files: list[str]) -> Listing | None:
    """From IDX files, or else from the first table of pixels that has labels."""
    if names := list(filter(idx.is_idx, files)):
        return idx.read(store, names)
    names = [name for name in files if name.lower().endswith(pixel_columns.SUFFIXES)]
    names.sort(key=lambda name: (split_in(name) is None, preference(name)))
    listings = {}
    for name in names[:_MOST_TABLES]:
        if table := pixel_columns.find(store, name):
            listings[name] = pixel_tables.read(table)
            if listings[name].labelled:
                break
    if not listings:
        return None
    best = min(listings, key=lambda name: not listings[name].labelled)
    unused = label_files.note(name for name in files if name != best)
    return listings[best].noting(f"The images were taken from {best!r}.", *unused)


def _table(path: Path) -> Listing:
    store = Disk(path.parent)
    table = pixel_columns.find(store, path.name)
    return pixel_tables.read(table) if table else tables.read(store, path.name)


def _idx(path: Path) -> Listing:
    names = [file.name for file in path.parent.iterdir() if idx.is_idx(file.name) and file.is_file()]
    return idx.read(Disk(path.parent), names, path.name)


def _folder(path: Path) -> Listing:
    store = Disk(path)
    top = store.tree()
    shards = [name for name in top.all_files() if name.lower().endswith(".parquet")]
    if len(shards) > 0 and sum(map(is_image, top.all_files())) < _CARD_PICTURES:
        return parquet.read_folder(path, shards)
    return _files(store, top)


READERS: dict[tuple[str, ...], Callable[[Path], Listing]] = {
    tables.SUFFIXES: _table,
    (".npz",): arrays.read_npz,
    (".npy",): arrays.read_npy,
    (".parquet", ".pq"): parquet.read,
    (".zip",): lambda path: _files(Zip(path)),
    (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz"): lambda path: _files(Tar(path)),
}


def list_images(path: Path) -> Listing:
    if path.is_dir():
        listing = _folder(path)
    elif not path.is_file():
        raise InputError(f"there are no images at {path}. Give {_KINDS}.")
    else:
        with path.open("rb") as file:
            head = file.read(32)
        if head.startswith(b"version https://git-lfs"):
            raise InputError(f"{path} is a Git LFS pointer, not the images. Run `git lfs pull`.")
        reader = _reader(path.name)
        if not reader and (re.match(rb"\x80[\2-\5]", head) or _PICKLES.fullmatch(path.name)):
            raise _pickled(str(path))
        if not reader:
            raise InputError(f"{path} is no kind of image set that can be read. Give {_KINDS}.")
        listing = reader(path)
    if not any(listing.by_label.values()):
        raise InputError(f"{path} holds no images. Use {FORMATS} files.")
    return listing if listing.labelled else listing.noting(*label_files.note(label_files.beside(path)))


def _reader(name: str) -> Callable[[Path], Listing] | None:
    if idx.is_idx(name):
        return _idx
    return next((reader for suffixes, reader in READERS.items() if name.lower().endswith(suffixes)), None)


def _pickled(where: str) -> InputError:
    return InputError(
        f"{where} holds pickled data, which can run code and is never loaded. If you trust it, load it yourself and "
        "save an .npz. For a CIFAR-10 batch: d = pickle.load(open('test_batch', 'rb'), encoding='latin1'); "
        "numpy.savez('images.npz', x=d['data'], y=d['labels'])"
    )
