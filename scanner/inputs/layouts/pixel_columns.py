"""Whether a table holds pixels, and in which columns, judged by its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from scanner.errors import InputError
from scanner.inputs.archives import as_input_error
from scanner.inputs.items import is_image
from scanner.inputs.layouts.arrays import square_side
from scanner.inputs.layouts.columns import squeezed
from scanner.inputs.stores import Store
from scanner.inputs.text import DELIMITERS, clean, read_lines

SUFFIXES = (".csv", ".tsv", ".txt")
_FEWEST = 25  # pixels
_HEAD = 20  # lines that show what kind of table it is
_PIXEL = re.compile(r"(pixel|pix|px|p|x|v|col|column|)[ _.]?\d+([_x]\d+)*", re.IGNORECASE)
_PACKED = ("pixels", "pixel", "pixelvalues", "image", "images", "img", "data", "x")  # headings of a column of images
_BETWEEN_NUMBERS = re.compile(r"[\s,;\[\]]+")


@dataclass(frozen=True)
class Table:
    store: Store
    name: str
    delimiter: str
    start: int  # the line of the first image
    heading: list[str]  # empty if there is none
    width: int  # in cells
    pixels: list[int]  # their columns, or the one that holds them all
    others: list[int]  # the other columns that are not empty

    @property
    def where(self) -> str:
        return self.store.shown(self.name)


def find(store: Store, name: str) -> Table | None:
    """None for any other file, whose own reader says what is wrong with it."""
    if name.lower().endswith(SUFFIXES):
        with suppress(InputError, csv.Error):
            head = list(islice(numbered_lines(store, name), _HEAD))
            for delimiter in [mark for mark in DELIMITERS if any(mark in line for _, line in head[-2:])] + [" "]:
                if table := _recognise(store, name, delimiter, head):
                    return table
    return None


def numbered_lines(store: Store, name: str) -> Iterator[tuple[int, str]]:
    """With their numbers, and without empty rows and comments."""
    where = store.shown(name)
    with as_input_error(Path(where), "table"), store.open(name) as file:
        for number, line in enumerate(read_lines(file, where), 1):
            if re.search(r"\w", line) and not line.lstrip('"').startswith("#"):
                yield number, line


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def as_numbers(cells: Sequence[str]) -> np.ndarray:
    """Of a row's pixel cells. A comma that is left in a cell of one number is a decimal one."""
    if len(cells) == 1:
        return np.array([word for word in _BETWEEN_NUMBERS.split(clean(cells[0])) if word], np.float32)
    return np.array([clean(cell).lstrip("'").replace(",", ".") for cell in cells], np.float32)


def count_numbers(cells: Sequence[str]) -> int:
    try:
        return len(as_numbers(cells))
    except ValueError:
        return 0


def _recognise(store: Store, name: str, delimiter: str, head: list[tuple[int, str]]) -> Table | None:
    rows = [(number, [clean(cell) for cell in split_cells(line, delimiter)]) for number, line in head]
    width = Counter(len(row) for _, row in reversed(rows)).most_common(1)[0][0] if rows else 0
    first = next((at for at, (_, row) in enumerate(rows) if len(row) >= width and _is_row(row, width)), len(rows))
    rows = rows[first:]  # without a title
    if not rows:
        return None
    top = rows[0][1]
    heading = top if _is_heading(top) else []
    body = rows[bool(heading) :]
    pixels = _pixel_columns(heading, [row for _, row in body if len(row) == len(top)])
    if not pixels:
        return None
    if not any(count_numbers([cell]) for cell in body[0][1]):
        body = body[1:] or body  # a row of units or remarks
    filled = {at for _, row in body for at, cell in enumerate(row[: len(top)]) if cell}
    return Table(store, name, delimiter, body[0][0], heading, len(top), pixels, sorted(filled - set(pixels)))


def _is_row(row: list[str], width: int) -> bool:
    return width == 1 or sum(map(bool, row)) > 1


def _is_heading(row: list[str]) -> bool:
    """Words, or the numbers that pandas gives to columns without names."""
    if len(row) < _FEWEST:
        return all(count_numbers([cell]) < _FEWEST for cell in row)
    words = sum(not count_numbers([cell]) for cell in row)
    return 2 * words > len(row) or " ".join(map(str, range(1, len(row) - 3))) in " ".join(row)


def _pixel_columns(heading: list[str], rows: list[list[str]]) -> list[int]:
    if not rows:
        return []
    last = rows[-1]
    if len(last) < _FEWEST or any(len(cell) > 2 * _FEWEST for cell in last):
        lengths = [count_numbers([cell]) for cell in last]
        named = not heading or squeezed(heading[lengths.index(max(lengths))]) in _PACKED
        return [lengths.index(max(lengths))] if named and max(lengths) >= _FEWEST else []
    if heading:
        columns = [at for at, cell in enumerate(heading) if _PIXEL.fullmatch(cell)]
    else:
        columns = [at for at in range(len(last)) if any(row[at] for row in rows)]
        columns = [at for at in columns if 0 < at < columns[-1] or count_numbers([last[at]])]
    if len(columns) < _FEWEST or 2 * sum(count_numbers([last[at]]) for at in columns) < len(columns):
        return []
    # A file's name or id, then a number for each class, is a table of labels.
    sums = [as_numbers(cells).sum() for row in rows if count_numbers(cells := [row[at] for at in columns[1:]])]
    is_scores = bool(sums) and max(sums) < 1.01
    return [] if is_scores or (any(map(is_image, last)) and not square_side(len(columns))) else columns
