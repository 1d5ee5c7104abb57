"""`lred inspect`."""

from pathlib import Path

from scanner.cli import terminal
from scanner.errors import Inconclusive, InputError, explain
from scanner.formats import table
from scanner.formats.text import printable
from scanner.report import EXIT_CODES
from scanner.run import hub, opening
from scanner.run.discovery import Found, discover
from scanner.subject.inspection import describe


def show(argument: str) -> int:
    """A Hub address can stand for several models."""
    models = discover([argument]) if hub.is_address(argument) else [Found(argument, argument)]
    codes: list[int] = []
    for model in (model for model in models if not model.skipped):
        if codes:
            terminal.emit("\n")
        codes.append(_show(model))
    return min(codes, key=list(EXIT_CODES.values()).index)


def _show(model: Found) -> int:
    rows, code = [("Model", model.name)], 0
    try:
        if model.problem:
            raise InputError(model.problem)
        path = hub.download(model.location) if hub.is_address(model.location) else Path(model.location)
        original = opening.open_original(path)
        with opening.as_onnx(original) as export:
            for label, value in describe(export.file.path):
                rows.append((label, original.sha256 if label == "SHA-256" else value))
        rows.append(("Scannable", "yes"))
    except Exception as error:
        rows.append(("Scannable", f"no: {explain(error)}"))
        code = EXIT_CODES["inconclusive" if isinstance(error, Inconclusive) else "error"]
    terminal.emit(table.to_text([table.grid((label, printable(value)) for label, value in rows)], *terminal.look()))
    return code
