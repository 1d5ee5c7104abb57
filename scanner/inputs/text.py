"""Text files, however a person or a spreadsheet saved them."""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from scanner.errors import InputError
from scanner.inputs.items import MAX_IMAGES

DELIMITERS = "\t;|,"
_MAX_BYTES = 256 << 20
_MAX_LINE = 16_000_000
_MAX_CELLS = 50_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a text file. Check the path.")
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is over {_MAX_BYTES >> 20} MiB, the limit for a text file. Give a part of it.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    return decode_text(data, path)


def decode_text(data: bytes, path: object) -> str:
    """Decode by byte-order mark, else as UTF-8. A legacy code page is ambiguous, so it is refused."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_lines(file: IO[bytes], path: object) -> Iterator[str]:
    """As `decode_text`, for a file of any size."""
    encoding = _encoding(file.read(4))
    file.seek(0)
    with io.TextIOWrapper(file, encoding, errors="replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
            if "\ufffd" in line:
                raise InputError(f"{path}, line {number}: the text is not UTF-8. Save the file as UTF-8.")
            if len(line) == _MAX_LINE:
                raise InputError(f"{path}, line {number} is over {_MAX_LINE:,} characters long. Write one row a line.")
            yield line.rstrip("\n\x1a")


def _encoding(start: bytes) -> str:
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct or remove it.") from error


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "").replace("\xa0", " ")).strip()


def parse_rows(text: str, path: object) -> list[list[str]]:
    """The rows of a table, without empty rows, empty columns, comments, or a title above it."""
    check_lines(text.count("\n") + 1, path)
    stated = re.match(r'"?sep=(.)"?\n', text)
    text = text[stated.end() :] if stated else text

    def parse(delimiter: str) -> list[list[str]]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [[clean(cell) for cell in row] for row in reader]
        return [row for row in rows if any(row) and not row[0].startswith("#")]

    delimiters = stated[1] if stated else [delimiter for delimiter in DELIMITERS if delimiter in text] or ","
    _check_cells(max(map(text.count, delimiters)), path)
    try:
        readings = [parse(delimiter) for delimiter in delimiters]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}). Save it again as CSV.") from error
    rows = max(readings, key=lambda rows: sum(len(row) > 1 for row in rows))
    filled = [sum(map(bool, row)) for row in rows]
    if sum(count > 1 for count in filled) * 2 >= len(rows):
        rows = rows[next((i for i, count in enumerate(filled) if count > 1), 0) :]
    columns = sorted({i for row in rows for i, cell in enumerate(row) if cell})
    _check_cells(len(rows) * len(columns), path)
    return [[row[i] if i < len(row) else "" for i in columns] for row in rows]


def check_lines(count: int, path: object) -> None:
    if count >= MAX_IMAGES:
        raise InputError(
            f"{path} reaches the limit of {MAX_IMAGES:,} lines. Give a part of it: 50 images a class are plenty."
        )


def _check_cells(count: int, path: object) -> None:
    if count > _MAX_CELLS:
        raise InputError(f"{path} has more than {_MAX_CELLS:,} cells. Keep only the rows and columns that are needed.")


def as_index(cell: object) -> int | None:
    """7, "7", "007", a spreadsheet's "7.0" and NumPy's "7.0e+00" are all class 7."""
    text = str(cell).strip()
    if found := re.fullmatch(r"'?(\d{1,9})([.,]0+)?", text):
        return int(found[1])
    if re.fullmatch(r"\d(\.\d{1,20})?[eE]\+0?\d", text) and float(text).is_integer():
        return int(float(text))
    return None


def fold(name: str) -> str:
    """A name without the differences of case, accent encoding and separators that copies pick up."""
    return re.sub(r"[\s_/-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()
