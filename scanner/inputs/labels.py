"""Class names, and which output index an image's label stands for."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from scanner.errors import InputError
from scanner.inputs.text import as_index, clean, fold, read_json, read_rows, read_text

# For each class, the names that it goes by. The last is the one to show.
Names = list[tuple[str, ...]]

_HEADINGS = {"name", "names", "label", "labels", "class", "classes", "class name", "classname", "category"}


def read_labels(path: Path, classes: int) -> Names:
    """Read a text, JSON or CSV file of class names."""
    suffix = path.suffix.lower()
    if suffix == ".json" or read_text(path).lstrip().startswith(("{", '["', "[\n")):
        return from_json(read_json(path), classes, path)
    if suffix in (".csv", ".tsv"):
        rows = read_rows(path)
    else:
        rows = _split_lines([line for line in map(clean, read_text(path).split("\n")) if line], classes)
    if len(rows) == 1:
        rows = [[cell] for cell in rows[0]]
    return _from_rows(rows, classes, path)


def from_json(data: Any, classes: int, path: Path) -> Names:
    if isinstance(data, dict):
        data = next((data[key] for key in ("id2label", "labels", "classes", "names") if _is_table(data.get(key))), data)
    if isinstance(data, list):
        rows = [_cells(entry) for entry in data]
    elif isinstance(data, dict):
        rows = [[clean(key), *_cells(entry)] for key, entry in data.items()]
    else:
        raise InputError(f"{path} holds no list or mapping of class names. Write one name for each class.")
    return _from_rows(rows, classes, path)


def _is_table(value: object) -> bool:
    return isinstance(value, list | dict)


def _cells(entry: Any) -> list[str]:
    values = entry.values() if isinstance(entry, dict) else entry if isinstance(entry, list) else [entry]
    return ["" if value is None else clean(str(value)) for value in values]


def _split_lines(lines: list[str], classes: int) -> list[list[str]]:
    """One class a line, perhaps after its index or WordNet id."""
    if len(lines) > classes:
        lines = [line for line in lines if not line.startswith("#")]
    if len(lines) == 1:
        return [[clean(cell) for cell in re.split(r"[,;\t]", lines[0])]]
    keyed = [re.fullmatch(r"(n?\d+)[\s:;,.]+(.+)", line) for line in lines]
    keys = [found[1] for found in keyed if found]
    if len(keys) == classes and (all(key[0] == "n" for key in keys) or _indices(keys)):
        return [[found[1], found[2]] for found in keyed if found]
    return [[line] for line in lines]


def _indices(cells: Sequence[str]) -> list[int] | None:
    """The column as indices, if it counts every row from 0 or from 1."""
    numbers = [number for number in map(as_index, cells) if number is not None]
    first = min(numbers, default=0)
    complete = first <= 1 and sorted(numbers) == list(range(first, first + len(cells)))
    return [number - first for number in numbers] if complete else None


def _from_rows(rows: list[list[str]], classes: int, path: Path) -> Names:
    named = (
        [at for at, cell in enumerate(rows[0]) if fold(cell) in _HEADINGS or fold(cell).endswith("name")]
        if rows
        else []
    )
    if named and (len(rows) > classes or len(rows[0]) > 1):
        rows = [[*row, *row[named[-1] : named[-1] + 1]] for row in rows[1:]]  # repeated last, as the name to show
    elif len(rows) == classes + 1 and len(rows[0]) > 1:
        rows = rows[1:]  # a heading of any wording
    if len(rows) != classes:
        raise InputError(f"{path} names {len(rows)} classes, but the model has {classes}. Give one name for each.")
    columns = list(zip(*rows, strict=False))
    order = list(range(classes))
    for column in columns if len(columns) > 1 else []:
        if indices := _indices(column):
            order = indices
            columns.remove(column)
            break
    else:
        if len(columns) > 1 and sum(as_index(cell) is not None for cell in columns[0]) * 2 > classes:
            raise InputError(f"{path}: the indices are not 0 to {classes - 1}, once each. Correct them.")
    # Numbers, and remarks that repeat, are no names.
    telling = [c for c in columns if any(as_index(cell) is None for cell in c) and 2 * len(set(c)) > classes]
    columns = telling or columns
    by_index = dict(zip(order, zip(*columns, strict=True), strict=False))
    return [tuple(filter(None, by_index.get(index, ()))) or (str(index),) for index in range(classes)]


def assign(labels: Collection[str], classes: int, names: Names | None, strict: bool) -> dict[str, int]:
    """Map the images' labels to output indices: by name, by number, or else in sorted order.

    `strict` says that the user gave the names, so a label that is not among them is a mistake.
    """
    known: dict[str, int] = {}
    for index, aliases in enumerate(names or []):
        known.update({fold(alias.split(",")[0]): index for alias in aliases})
    known.update({fold(alias): index for index, aliases in enumerate(names or []) for alias in aliases})
    unknown = sorted(label for label in labels if fold(label) not in known)
    if not unknown:
        return {label: known[fold(label)] for label in labels}
    numbers = {label: number for label in labels if (number := as_index(label)) is not None}
    if len(numbers) == len(labels):
        if max(numbers.values()) < classes:
            return numbers
        if len(numbers) != classes:
            raise InputError(
                f"the images have class {max(numbers.values())}, but the model's classes are 0 to {classes - 1}. "
                "Use images from the model's own task."
            )
        return {label: index for index, label in enumerate(sorted(numbers, key=numbers.__getitem__))}
    if strict:
        raise InputError(f"the images' class {unknown[0]!r} is not in the labels file. Rename one of the two.")
    if len(labels) != classes:
        raise InputError(
            f"the images have {len(labels)} named classes and the model has {classes}, so their order is unknown. "
            "Give --labels, or name the folders by class index."
        )
    return {label: index for index, label in enumerate(sorted(labels))}
