"""Class names from a file or from text. Some files can be read in two ways, so each function returns every reading."""

import ast
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scanner.errors import InputError
from scanner.inputs.name_rows import Names, Reading, from_rows, indices
from scanner.inputs.text import as_index, clean, fold, parse_rows, read_text

# Keys that class names are kept under, in order of preference, without separators.
_BY_INDEX = ("id2label", "idxtoclass", "idx2class", "indextoclass", "idtolabel", "idx2label", "indextoname")
_BY_NAME = ("classtoidx", "label2id", "class2idx", "labeltoid", "classindices", "label2idx")
_PLAIN = ("labels", "classes", "names", "classnames", "labelnames", "classlabels", "categories", "labelmap", "tags")
_KEYS = (*_BY_INDEX, *_PLAIN, *_BY_NAME)
_MAX_LITERAL = 2 << 20  # characters: Python's parser takes far more memory than the text does
_MAX_DEPTH = 4
_MAX_READINGS = 8


def read_labels(path: Path, classes: int) -> list[Reading]:
    """Read a text, CSV, JSON, Python or YAML file of class names."""
    return from_text(read_text(path), classes, str(path), path.suffix.lower())


def from_metadata(metadata: Mapping[str, str], classes: int) -> list[Reading]:
    """A model's metadata may hold anything, so what does not name each class is passed over."""
    for key in _known(metadata):
        with suppress(InputError):
            return from_text(metadata[key], classes, "the model's metadata")
    return []


def from_text(text: str, classes: int, where: str, suffix: str = "") -> list[Reading]:
    if suffix in (".csv", ".tsv") and not text.lstrip().startswith(("{", '["', "[\n")):
        rows = parse_rows(text, where)
        return from_rows([[cell] for cell in rows[0]] if len(rows) == 1 else rows, classes, where)
    literal = re.sub(r"\A(\s*#.*\n)*\s*(\w+\s*=\s*)?", "", text[:10_000]) + text[10_000:]
    if suffix == ".json" or re.match(r"""\{|[\[(]\s*["'{\[(]|\[\n|\[[\d\s,]+\]\s*\Z""", literal):
        return from_data(_parse(literal, where), classes, where)
    lines = _yaml_names(text) if suffix in (".yaml", ".yml") else text.split("\n")
    return _from_lines([line for line in map(clean, lines) if line], classes, where)


def from_data(data: Any, classes: int, where: str) -> list[Reading]:
    """A list or a mapping of names, perhaps under a key among others."""
    failures, readings = [], []
    for key, table in sorted(_tables(data, 0), key=lambda found: not found[0]):
        try:
            found = _from_table(table, key, classes, where)
            readings += [replace(one, how=one.how or f"the names start with {one.names[0][-1]!r}") for one in found]
        except InputError as error:
            failures.append(error)
        if (readings and key) or len(readings) > _MAX_READINGS:
            break
    if len(readings) > _MAX_READINGS:
        raise InputError(f"{where} has many lists that could be the class names. Put the right one under `labels`.")
    if readings:
        return readings
    raise failures[0] if failures else InputError(f"{where} holds no list or mapping of class names. Write one.")


def _squeezed(key: object) -> str:
    return fold(key).replace(" ", "") if isinstance(key, str) else ""


def _known(mapping: Mapping[Any, Any]) -> list[Any]:
    return sorted((key for key in mapping if _squeezed(key) in _KEYS), key=lambda key: _KEYS.index(_squeezed(key)))


def _parse(text: str, where: str) -> Any:
    """Python's literals are parsed into data. Nothing is evaluated."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if len(text) <= _MAX_LITERAL:
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.literal_eval(text.strip())
        raise InputError(
            f"{where} is not valid JSON ({error}), nor a plain Python list or dict. Correct it."
        ) from error


def _tables(data: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """What could be the names, each with its key if that is a known one."""
    if isinstance(data, list | tuple):
        if not depth or (data and all(isinstance(entry, str | dict) for entry in data)):
            yield "", data
    elif isinstance(data, dict) and depth < _MAX_DEPTH:
        inner = {key: value for key, value in data.items() if isinstance(value, list | tuple | dict)}
        if known := _known(inner):
            yield from ((_squeezed(key), inner[key]) for key in known)
        elif _is_mapping(data, top=not depth):
            yield "", data
        else:
            for value in inner.values():
                yield from _tables(value, depth + 1)


def _is_mapping(data: dict[Any, Any], top: bool) -> bool:
    """Whether each entry is a class, and not a setting."""
    values = list(data.values())
    if not all(isinstance(value, str | int) or value is None for value in values):
        records = top and len(data) > 1 and all(isinstance(value, dict) for value in values)
        flat = records and all(isinstance(cell, str | int) for value in values for cell in value.values())
        return flat or all(re.fullmatch(r"n?\d+", cell) for cell in _cells(list(data)))
    alike = len({type(value) for value in values if value is not None}) < 2
    return (top and alike) or bool(indices(_cells(list(data))) or indices(_cells(values)))


def _from_table(table: Any, key: str, classes: int, where: str) -> list[Reading]:
    if not isinstance(table, dict):
        if table and all(isinstance(entry, dict) and entry.keys() == table[0].keys() for entry in table):
            table = [[entry[field] for field in _name_last(table[0])] for entry in table]
        return from_rows([_cells(entry) for entry in table], classes, where, headed=False)
    rows = [[*_cells([name]), *_cells(entry)] for name, entry in table.items()]
    by_name = key in _BY_NAME or (key not in _BY_INDEX and all(type(value) is int for value in table.values()))
    if by_name and indices([row[-1] for row in rows]):
        rows = [row[::-1] for row in rows]
    readings = from_rows(rows, classes, where, headed=False)
    if key in (*_BY_NAME, *_BY_INDEX):
        return readings[:1]
    if len(readings) == 2 and len(rows[0]) == 2:
        sides = ("values", "keys") if by_name else ("keys", "values")
        return [replace(found, how=f"its {side} are the indices") for found, side in zip(readings, sides, strict=True)]
    return readings


def _name_last(record: dict[Any, Any]) -> list[Any]:
    return sorted(record, key=lambda field: _squeezed(field) in ("name", "label", "displayname", "classname"))


def _cells(entry: Any) -> list[str]:
    if isinstance(entry, dict):
        entry = [entry[field] for field in _name_last(entry)]
    values = entry if isinstance(entry, list | tuple) else [entry]
    plain = [value if isinstance(value, str | float | int) else "" for value in values]
    return ["" if isinstance(value, int) and value.bit_length() > 64 else clean(str(value)) for value in plain]


def _yaml_names(text: str) -> list[str]:
    """The `names` entry of an Ultralytics data file: a list in brackets, or a block of one class a line."""
    found = re.search(
        r"^(?:names|classes|labels|class_names):[ \t]*(\[[^\]]*\]|.*(?:\n(?:[ \t-].*|#.*)?)*)", text, re.M
    )
    block = re.sub(r"(?m)(^|[ \t])#.*", "", found[1] if found else text)
    entries = block[1:-1].split(",") if block.startswith("[") else block.split("\n")
    return [_unquoted(entry.strip().removeprefix("- ")) for entry in entries]


def _unquoted(cell: str) -> str:
    found = re.fullmatch(r"""(["'])(.*)\1,?""", cell.strip())
    return found[2] if found else cell.strip()


@dataclass(frozen=True)
class _Numbering:
    pattern: str  # with the groups `key` and `name`
    how: str


_NUMBERINGS = (
    _Numbering(r"(?P<key>n?\d+)(?:\s+-\s|[\s:;,.=|)_-])[\s:;,.=|]*(?P<name>.+)", "each line starts with its index"),
    _Numbering(r"(?P<name>.*[^\s:;,=|])[\s:;,=|]{1,40}(?P<key>\d+),?", "each line ends with its index"),
)


def _from_lines(lines: list[str], classes: int, where: str) -> list[Reading]:
    """One class a line, perhaps with its index or WordNet id."""
    if len(lines) > classes:
        lines = [line for line in lines if not line.startswith("#")]
    if len(lines) == 1:
        lines = [cell for cell in map(clean, re.split(r"[,;\t]", lines[0].removeprefix("[").removesuffix("]"))) if cell]
    for numbering in _NUMBERINGS:
        matches = [found for line in lines if (found := re.fullmatch(numbering.pattern, line[:1000]))]
        keys = [found["key"] for found in matches]
        if len(matches) not in (len(lines), len(lines) - 1, classes) or len(matches) < classes:
            continue
        if all(re.fullmatch(r"n\d+", key) for key in keys) or indices(keys):
            return _from_numbered(matches, numbering, classes, where)
        separated = all(re.fullmatch(r"[^,;\t]+[,;\t][^,;\t]+", found[0]) for found in matches)
        if separated and all(as_index(key) is not None for key in keys):  # a table, whose indices are wrong
            return from_rows([[found["key"], _unquoted(found["name"])] for found in matches], classes, where)
    return from_rows([[_unquoted(line)] for line in lines], classes, where)


def _from_numbered(matches: Sequence[re.Match[str]], numbering: _Numbering, classes: int, where: str) -> list[Reading]:
    """The number may be an index, or part of a name such as `10 cents`: then the lines are in the model's order."""
    keys, names = [found["key"] for found in matches], [_unquoted(found["name"]) for found in matches]
    lines = [found[0] for found in matches]
    if all(as_index(name) is not None for name in names):
        return from_rows([[key, name] for key, name in zip(keys, names, strict=True)], classes, where)
    if 2 * len(set(names)) <= len(names):  # `grade 0`, `grade 1`
        names = lines
    rows = [list(row) for row in zip(keys, lines, names, strict=True)]
    by_number = from_rows(rows, classes, where, headed=False)[0]
    if indices(keys) in (None, list(range(len(keys)))) or len(keys) != classes:
        return [by_number]
    in_order: Names = list(zip(lines, names, strict=True))
    return [replace(by_number, how=numbering.how), Reading(in_order, "the lines are in the model's order")]
