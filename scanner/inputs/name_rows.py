"""Rows of cells -> class names: find the heading, the indices and the columns that are names."""

from collections.abc import Sequence
from dataclasses import dataclass

from scanner.errors import InputError
from scanner.inputs.text import as_index, fold

# For each class, the names that it goes by. The last is the one to show.
Names = list[tuple[str, ...]]

_HEADINGS = {"name", "names", "label", "labels", "class", "classes", "class name", "classname", "category"}
_BACKGROUNDS = {"background", "bg", "dummy", "???", "unlabeled", "unlabelled", "void", "none", "ignore"}
_MAX_COLUMNS = 64
_IMAGENET = 1000  # TensorFlow's models have one more output, at the front


@dataclass(frozen=True)
class Reading:
    names: Names
    how: str = ""  # what sets it apart from the file's other readings
    note: str | None = None  # for the report


def indices(cells: Sequence[str]) -> list[int] | None:
    """The column as indices, if it counts every row from 0 or from 1."""
    numbers = [number for number in map(as_index, cells) if number is not None]
    first = min(numbers, default=0)
    complete = first <= 1 and sorted(numbers) == list(range(first, first + len(cells)))
    return [number - first for number in numbers] if complete else None


def is_background(aliases: Sequence[str]) -> bool:
    return any(fold(alias) in _BACKGROUNDS for alias in aliases)


def from_rows(rows: list[list[str]], classes: int, where: str, headed: bool = True) -> list[Reading]:
    """One reading for each column that could be the indices. `headed` says that the first row may be a heading."""
    rows = _without_heading(rows, classes) if headed and rows else rows
    wrong_count = InputError(f"{where} names {len(rows)} classes, but the model has {classes}. Give one name for each.")
    if abs(len(rows) - classes) > 1:
        raise wrong_count
    columns = list(zip(*rows, strict=False))[:_MAX_COLUMNS]
    orders = {at: order for at, column in enumerate(columns) if len(columns) > 1 and (order := indices(column))}
    readings: list[Reading] = []
    for at, order in (orders or {-1: list(range(len(rows)))}).items():
        names, note = _names([column for place, column in enumerate(columns) if place != at], order), None
        if len(names) == classes + 1 and is_background(names[0]):
            note = f"The labels start with {names[0][-1]!r}, which the model has no output for. It was dropped."
            names = names[1:]
        elif len(names) == _IMAGENET == classes - 1:
            note = "The model has one output more than the labels have names. Its first was taken as the background."
            names = [("background",), *names]
        if len(names) == classes and all(names != known.names for known in readings):
            readings.append(Reading(names, f"column {at + 1} holds the indices" if len(orders) > 1 else "", note))
    if not readings:
        raise wrong_count
    for column in columns[:1] + columns[-1:] if len(columns) > 1 and not orders else []:
        numbers = [number for number in map(as_index, column) if number is not None]
        if 2 * len(numbers) > classes and (column is columns[0] or 2 * len(set(numbers)) > classes > min(numbers)):
            raise InputError(f"{where}: the indices are not 0 to {classes - 1}, once each. Correct them.")
    return readings


def _without_heading(rows: list[list[str]], classes: int) -> list[list[str]]:
    first = rows[0]
    named = [at for at, cell in enumerate(first) if fold(cell) in _HEADINGS or fold(cell).endswith("name")]
    if any(as_index(cell) is not None for cell in first) and len(rows) == classes:
        return rows  # a class that happens to be called `label`
    if named and (len(rows) > classes or len(first) > 1):
        worded = [at for at in named if not indices([row[at] for row in rows[1:]])]
        return [[*row, *(row[at] for at in worded[-1:])] for row in rows[1:]]  # repeated last, as the name to show
    counted = any(map(indices, zip(*rows, strict=False)))
    if len(rows) > classes and len(first) > 1 and not counted and not is_background(first):
        return rows[1:]  # a heading of any wording
    return rows


def _names(columns: list[tuple[str, ...]], order: list[int]) -> Names:
    """Numbers, and remarks that repeat, are no names, unless there is nothing else."""
    worded = [column for column in columns if any(as_index(cell) is None for cell in column)]
    columns = [column for column in worded if 2 * len(set(column)) > len(order)] or columns
    by_index = dict(zip(order, zip(*columns, strict=True), strict=False))
    return [tuple(filter(None, by_index.get(index, ()))) or (str(index),) for index in range(len(order))]
