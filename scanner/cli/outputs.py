"""Where each format goes. Destinations are checked before the scan, so a typo costs no scan and no file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path

from scanner.cli import terminal
from scanner.errors import InputError, explain
from scanner.formats import FORMATS, triggers
from scanner.inputs.items import SUFFIXES
from scanner.inputs.sidecar import CONFIG, PREPROCESSOR
from scanner.report import Report
from scanner.run.writing import descriptor, write_atomically
from scanner.settings import one_of

Destination = tuple[str, Path | None]  # a format, and its file or None for standard output
_NEVER_REPORTS = (".onnx", ".data", ".onnx_data", ".npz", ".npy", ".parquet", *SUFFIXES)


def plan(formats: list[str], files: list[Path], trigger_folder: Path | None, inputs: set[Path]) -> list[Destination]:
    by_suffix = {format.suffix: name for name, format in FORMATS.items()}
    destinations: list[Destination] = []
    for name, file in zip_longest(formats, files):
        name = name or (by_suffix.get(file.suffix.lower(), "table") if file else "")
        one_of("format", name, FORMATS)
        destinations.append((name, None if str(file) == "-" else file))
    if not formats and all(name != "table" for name, _ in destinations):
        destinations.append(("table", None))
    if len({file and os.path.realpath(file) for _, file in destinations}) < len(destinations):
        raise InputError("two formats would go to the same place. Give each --format its own --output.")
    for file in (file for _, file in destinations if file):
        precious = file.name.lower().endswith(_NEVER_REPORTS) or file.name in (CONFIG, PREPROCESSOR)
        if precious or Path(os.path.realpath(file)) in inputs or os.path.isdir(file):
            raise InputError(f"--output {file} would overwrite a model, its inputs or a folder. Choose another name.")
        if not os.path.exists(file) or (file.is_file() and descriptor(file) is None):
            check_writable(Path(os.path.realpath(file)).parent)
    if trigger_folder:
        check_writable(Path(os.path.realpath(trigger_folder)))
    return destinations


def check_writable(folder: Path) -> None:
    existing = next(parent for parent in (folder, *folder.parents) if os.path.exists(parent))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}. Choose a writable folder.")


def write(report: Report, destinations: list[Destination], trigger_folder: Path | None) -> bool:
    """Write all that can be written, and say whether that was everything."""
    complete = True

    @contextmanager
    def attempt(place: Path | None) -> Iterator[None]:
        nonlocal complete
        try:
            yield
        except Exception as error:
            complete = False
            cause = f"{error.strerror}. Choose another place, and run again." if isinstance(error, OSError) else None
            terminal.say(f"error: cannot write {place or 'the report'}: {cause or explain(error)}")

    for name, file in destinations:
        with attempt(file):
            if file and not _is_standard_output(file):
                _save(file, FORMATS[name].render(report).encode(errors="backslashreplace"))
            elif name == "table" and not file:
                terminal.show(report)
            else:
                terminal.emit(FORMATS[name].render(report), "utf-8")
    if trigger_folder:
        with attempt(trigger_folder):
            for name, data in triggers.files(report):
                _save(trigger_folder / name, data)
    return complete


def _is_standard_output(file: Path) -> bool:
    return descriptor(file) == 1


def _save(file: Path, data: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, data)
    terminal.say(f"Wrote {file}")
