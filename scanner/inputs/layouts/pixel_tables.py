"""A table with an image in each row: a column for each pixel (Kaggle's MNIST), or one for them all (FER2013).

Such files are large, so they are read a line at a time, and only the drawn rows become numbers.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from scanner.errors import InputError
from scanner.inputs.archives import as_input_error
from scanner.inputs.items import Changed, Item, Listing, check_held
from scanner.inputs.layouts.arrays import as_images, square_side
from scanner.inputs.layouts.columns import SPLIT_HEADINGS, find_labels, squeezed
from scanner.inputs.layouts.pixel_columns import Table, as_numbers, count_numbers, numbered_lines, split_cells
from scanner.inputs.layouts.splits import preference, split_in
from scanner.inputs.text import check_lines, clean


def read(table: Table) -> Listing:
    check_lines(sum(1 for _ in numbered_lines(table.store, table.name)) + 1, table.where)
    notes = []
    count = len(table.pixels)
    if count > 1 and not square_side(count):
        if table.others or not square_side(count - 1):
            raise InputError(
                f"{table.where} has {count} columns of pixels, which make no square image. "
                "Save the images in an .npz, in their shape."
            )
        end = _label_end(table)
        notes.append(f"The table's {'first' if end == table.pixels[0] else 'last'} column was taken for the labels.")
        table = replace(table, pixels=[column for column in table.pixels if column != end], others=[end])
    heading = [table.heading[column] if table.heading else "?" for column in table.others]
    rows = _one_split(heading, dict(_cells(table, table.others)), notes)
    labels = find_labels(heading, list(rows.values()), None, table.where)
    by_label: dict[str | None, list[int]] = {}
    for line, label in zip(rows, labels.values, strict=True):
        by_label.setdefault(label, []).append(line)
    if "" in by_label:
        raise InputError(f"{table.where}, line {by_label[''][0]}: the image has no label. Complete or remove the row.")
    return Listing(by_label, partial(_fetch, table), tuple(notes), labels.order)


def _cells(table: Table, columns: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
    """Each image's line number, and these of its cells."""
    for number, row in _rows(table):
        yield number, [clean(row[column]) for column in columns]


def _rows(table: Table, wanted: set[int] | None = None) -> Iterator[tuple[int, list[str]]]:
    last = table.pixels[-1]
    with as_input_error(Path(table.where), "table"):
        for number, line in numbered_lines(table.store, table.name):
            if number < table.start or (wanted is not None and number not in wanted):
                continue
            row = split_cells(line, table.delimiter)
            if len(row) <= last or any(map(clean, row[table.width :])):
                raise InputError(
                    f"{table.where}, line {number}: there are {len(row)} cells, not {table.width}. "
                    "Correct or remove the row."
                )
            row += [""] * (table.width - len(row))
            if not _repeats(row, table.heading, last):
                yield number, row


def _repeats(row: list[str], heading: list[str], column: int) -> bool:
    """The heading comes again where two files were joined."""
    return bool(heading) and clean(row[column]) == heading[column] and list(map(clean, row)) == heading


def _label_end(table: Table) -> int:
    """Among bare numbers: a corner pixel is nearly constant or follows its neighbour, and a label does neither."""
    first, last = table.pixels[0], table.pixels[-1]
    cells = [row for _, row in _cells(table, [first, first + 1, last, last - 1])]
    ends = []
    for end, at in ((first, 0), (last, 2)):
        values, beside = [row[at] for row in cells], [row[at + 1] for row in cells]
        if Counter(values).most_common(1)[0][1] < 0.9 * len(values) and not _follows(values, beside):
            ends.append(end)
    if len(ends) != 1:
        raise InputError(
            f"{table.where}: the label could be the first column or the last. "
            "Add a heading, with `label` and `pixel0`, `pixel1` and so on."
        )
    return ends[0]


def _follows(values: list[str], beside: list[str]) -> bool:
    if not count_numbers(values) or not count_numbers(beside):
        return False
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(as_numbers(values), as_numbers(beside))[0, 1] > 0.5)


def _one_split(heading: list[str], rows: dict[int, list[str]], notes: list[str]) -> dict[int, list[str]]:
    """FER2013 keeps all its splits in one file."""
    column = next((at for at, cell in enumerate(heading) if squeezed(cell) in SPLIT_HEADINGS), None)
    if column is None:
        return rows
    splits = {value: split_in(value) for value in {row[column] for row in rows.values()}}
    if None in splits.values() or len(set(splits.values())) < 2:
        return rows
    best = splits[min(splits, key=preference)]
    kept = {line: row for line, row in rows.items() if splits[row[column]] == best}
    notes.append(f"Used the table's {best} split, and ignored {len(rows) - len(kept)} of its rows.")
    return kept


def _fetch(table: Table, lines: Sequence[int]) -> list[Item]:
    found: dict[int, np.ndarray] = {}
    for line, row in _rows(table, set(lines)):
        try:
            found[line] = pixels = as_numbers([row[column] for column in table.pixels])
        except ValueError as error:
            raise InputError(
                f"{table.where}, line {line}: a pixel is no number ({str(error)[:80]}). Correct or remove the row."
            ) from error
        if not square_side(len(pixels)) or len(pixels) != len(next(iter(found.values()))):
            raise InputError(
                f"{table.where}, line {line}: its {len(pixels)} pixels make no square image of the same size as the "
                "others. Correct the row, or save the images in an .npz, in their shape."
            )
        check_held(pixels.nbytes * len(found), table.where)
    if len(found) < len(lines):
        raise Changed(table.where)
    return list(as_images([found[line] for line in lines]))
