"""A table with a row for each image: CSV and its kin, JSON Lines, or JSON."""

import json
from typing import Any

from scanner.errors import InputError
from scanner.inputs.items import Listing, check_count, is_image
from scanner.inputs.layouts import coco
from scanner.inputs.layouts.columns import Labels, find_labels, label_heading, squeezed
from scanner.inputs.layouts.locating import locate
from scanner.inputs.stores import Store
from scanner.inputs.text import check_lines, clean, parse_rows

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json")
_FILES = (
    *("filename", "filepath", "path", "file", "image", "imagepath", "imagename", "imageid", "img", "imgid", "imgname"),
    *("fname", "idcode", "id", "name"),
)
_MAX_FIELDS = 2000


def read(store: Store, table: str, headed_only: bool = False) -> Listing:
    """`headed_only` is for a table that the user did not name, which must itself say that it has labels."""
    where = store.shown(table)
    files, labels, has_heading = _labelled_files(store.text(table), where)
    check_count(len(files), where)
    if headed_only and not labels.headed:
        raise InputError(f"{where} has no column of labels. Head the right one `label`.")
    paths = locate(store, table, files, labels.values)
    if not any(paths):
        raise InputError(
            f"none of the images that {where} lists was found (the first is {next(iter(files), '')!r}). "
            "It needs a column of paths or ids, of files in its own folder or below."
        )
    entries = list(zip(files, labels.values, paths, strict=True))
    if not has_heading and not paths[0] and not is_image(files[0]):  # over ids, a heading in unknown words
        del entries[0]
    by_label: dict[str | None, list[str]] = {}
    missing, unclear = [], 0
    for file, label, path in entries:
        if label == "":
            unclear += 1
        elif path is None:
            missing.append(file)
        else:
            by_label.setdefault(label, []).append(path)
    notes = []
    if missing:
        notes.append(
            f"Ignored {len(missing)} of the table's rows, whose images were not found, such as {missing[0]!r}."
        )
    if unclear:
        notes.append(f"Ignored {unclear} of the table's rows, which mark no class or several.")
    return Listing(by_label, store.fetch, tuple(notes), labels.order)


def _labelled_files(text: str, where: str) -> tuple[list[str], Labels, bool]:
    """The last says whether a heading was recognised."""
    if where.lower().endswith((".jsonl", ".ndjson", ".json")):
        data = _parse_json(text, where)
        if found := coco.labelled_files(data, where):
            return *found, True
        rows = _json_rows(data, where)
    else:
        rows = _text_rows(text, where)
    heading, rows, column = _split(rows, where)
    labels = find_labels(heading, rows, column, where)
    for row, label in zip(rows, labels.values, strict=True):
        may_be_heading = row is rows[0] and not heading and not is_image(row[column])
        if not may_be_heading and (not row[column] or (label == "" and not labels.order)):
            raise InputError(f"{where}: the row {', '.join(row)!r} lacks a path or a label. Complete or remove it.")
    return [row[column] for row in rows], labels, bool(heading)


def _text_rows(text: str, where: str) -> list[list[str]]:
    rows = parse_rows(text, where)
    if rows and len(rows[0]) == 1 and not any(is_image(row[0]) for row in rows):
        pairs = [row[0].rsplit(maxsplit=1) for row in rows]  # "path label", as Caffe wrote it
        return [[*pair, ""][:2] for pair in pairs] if any(len(pair) == 2 for pair in pairs) else rows
    return rows


def _parse_json(text: str, where: str) -> Any:
    whole = where.lower().endswith(".json")
    if not whole:
        check_lines(text.count("\n") + 1, where)
    try:
        return json.loads(text) if whole else [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where} is not valid JSON ({error}). Correct it.") from error


def _json_rows(records: Any, where: str) -> list[list[str]]:
    if isinstance(records, dict) and all(map(is_image, records)):
        records = [{"file": file, "label": label} for file, label in records.items()]
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise InputError(f'{where} is not a list of images. Write {{"file_name": ..., "label": ...}} for each.')
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_count(len(keys), f"a row of {where}", _MAX_FIELDS)
    check_count(len(keys) * len(records) // 10, where)
    return [keys, *([_cell(record.get(key)) for key in keys] for record in records)] if keys else []


def _cell(value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return clean(str(value)) if isinstance(value, str | int | float) else ""


def _split(rows: list[list[str]], where: str) -> tuple[list[str], list[list[str]], int]:
    """The heading if there is one, the rows below it, and the column that names the files."""
    named = [(at, column) for at, row in enumerate(rows[:5]) for column, cell in enumerate(row) if is_image(cell)]
    if named:
        first, column = named[0]
    else:
        names = [squeezed(cell) for cell in rows[0]] if rows else []
        ids = [names.index(word) for word in _FILES if word in names]
        first = 1 if ids or label_heading(names) is not None else 0
        column = ids[0] if ids else int(label_heading(names) == 0 and len(names) > 1)
    above = rows[:first]  # a row of units or remarks may come between the heading and the images
    heading = next((row for row in above if squeezed(row[column]) in _FILES), above[-1]) if above else []
    body = [row for row in rows[first:] if row != heading]  # the heading comes again where two files were joined
    if not body or (not named and "pixel1" in map(squeezed, heading)):
        raise InputError(f"{where} has no column of image paths. Write one `path,label` row for each image.")
    return heading, body, column
