"""Parquet files with the images inside, as Hugging Face data sets are stored."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from scanner.errors import InputError
from scanner.inputs.archives import as_input_error
from scanner.inputs.items import Encoded, Item, Listing, check_count, check_held
from scanner.inputs.layouts.columns import label_heading
from scanner.inputs.layouts.splits import preference, split_in

Row = tuple[Path, int]


def read(path: Path) -> Listing:
    return _read_shards([path])


def read_folder(top: Path, names: list[str]) -> Listing:
    """The shards of one split: the first that has labels."""
    places = {name: _place(name) for name in names}
    if len(configs := sorted({config for config, _ in places.values()})) > 1:
        raise InputError(
            f"{top} holds {len(configs)} configs of a data set ({', '.join(map(repr, configs[:5]))}), each a set of "
            "its own. Give the folder of one, or one Parquet file."
        )
    splits: dict[str | None, list[Path]] = {}
    for name in sorted(names, key=lambda name: preference(places[name][1] or "")):
        splits.setdefault(places[name][1], []).append(top / name)
    listings = {split: _read_shards(shards) for split, shards in splits.items()}
    best = min(listings, key=lambda split: not listings[split].labelled)
    if ignored := len(names) - len(splits[best]):
        return listings[best].noting(f"Used the {best or 'unnamed'} split, and ignored {ignored} of the Parquet files.")
    return listings[best]


def _place(name: str) -> tuple[str, str | None]:
    """A file's config and split, from `config/test-0.parquet`, `config/test/0.parquet` or `config-test.parquet`."""
    *folders, file = name.split("/")
    parts = [*(folder for folder in folders if "=" not in folder), file]  # `label=cat` is a partition
    marked = next((at for at in reversed(range(len(parts))) if split_in(parts[at])), None)
    if marked is None:
        return "/".join(parts[:-1]), None
    before = takewhile(lambda word: not split_in(word), re.split(r"[-_. ]", parts[marked]))
    prefix = "-".join(word for word in before if word != "partial")  # the Hub's mark on a split that it cut short
    return "/".join(filter(None, [*parts[:marked], prefix, *parts[marked + 1 : -1]])), split_in(parts[marked])


def _read_shards(shards: list[Path]) -> Listing:
    by_label: dict[str | None, list[Row]] = {}
    order: tuple[str, ...] = ()
    total, kinds = 0, set()
    for shard in shards:
        with as_input_error(shard, "Parquet file"), _open(shard) as file:
            total += file.metadata.num_rows
            check_count(total, shard)
            _image_column(file, shard)
            labels, order = _labels(file, shard)
            kinds.add((frozenset(file.schema_arrow.names), order))
        if len(kinds) > 1:
            raise InputError(
                f"{shards[0]} and {shard} have different columns or classes, so they are not one set. "
                "Give one file, or a folder with the files of one set."
            )
        for row, label in enumerate(labels):
            by_label.setdefault(label, []).append((shard, row))
    if len(by_label) > 1 and None in by_label:
        note = f"Ignored {len(by_label.pop(None))} of the rows, which have no label."
        return Listing(by_label, _fetch, (note,), order)
    return Listing(by_label, _fetch, order=order)


def _open(path: Path) -> Any:
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise InputError("Parquet needs the `parquet` extra. Run `pip install pyarrow`.") from error
    return parquet.ParquetFile(path)


def _image_column(file: Any, path: Path) -> str:
    """The first that holds bytes, bare or in Hugging Face's pair of bytes and path."""
    for column in file.schema_arrow:
        if "binary" in str(column.type) and "list<" not in str(column.type):
            return str(column.name)
    raise InputError(
        f"{path} has no column of image files (it has {', '.join(file.schema_arrow.names[:10])}). "
        "If it lists paths, save it as CSV."
    )


def _labels(file: Any, path: Path) -> tuple[list[str | None], tuple[str, ...]]:
    """Each row's label, and the class names that the file states."""
    columns = file.schema_arrow.names
    about = json.loads((file.schema_arrow.metadata or {}).get(b"huggingface", "{}"))
    features = about.get("info", {}).get("features", {})
    stated = {name: kind["names"] for name, kind in features.items() if isinstance(kind, dict) and "names" in kind}
    at = label_heading(columns)
    if at is None and len(stated) > 1:
        raise InputError(f"{path}: the label could be any of {', '.join(stated)}. Name the right column `label`.")
    column = next(iter(stated), None) if at is None else columns[at]
    if column is None:
        return [None] * file.metadata.num_rows, ()
    order = tuple(map(str, stated.get(column, ())))
    order = order if len(set(order)) == len(order) else ()
    labels: list[str | None] = []
    for value in file.read([column], use_threads=False).column(0).to_pylist():
        if value is None or value == -1:  # a test split's labels are withheld as -1
            labels.append(None)
        elif isinstance(value, str):
            labels.append(value)
        elif isinstance(value, int | float) and value >= 0 and value == int(value):
            labels.append(order[int(value)] if order else str(int(value)))
        else:
            raise InputError(f"{path}: `{column}` must hold one class index or name for each image.")
    return labels, order


def _fetch(rows: Sequence[Row]) -> list[Item]:
    content: dict[Row, bytes] = {}
    held = 0
    for shard in dict.fromkeys(shard for shard, _ in rows):
        with as_input_error(shard, "Parquet file"), _open(shard) as file:
            for row, data in _cells(file, shard, {row for other, row in rows if other == shard}):
                content[shard, row] = data
                held += len(data)
                check_held(held, shard)
    return [Encoded(f"{shard}, row {row}", partial(bytes, content.get((shard, row), b""))) for shard, row in rows]


def _cells(file: Any, path: Path, wanted: set[int]) -> Iterator[tuple[int, bytes]]:
    """Only the row groups that hold a wanted row are read, a few rows at a time."""
    column, end = _image_column(file, path), 0
    for group in range(file.num_row_groups):
        start, end = end, end + file.metadata.row_group(group).num_rows
        if not any(start <= row < end for row in wanted):
            continue
        for batch in file.iter_batches(32, [group], [column], use_threads=False):
            for row in wanted.intersection(range(start, start + len(batch))):
                cell = batch.column(0)[row - start].as_py()
                data = cell.get("bytes") if isinstance(cell, dict) else cell
                yield row, data if isinstance(data, bytes) else b""
            start += len(batch)
