"""`lred inspect`."""

from pathlib import Path

from scanner.cli import terminal
from scanner.errors import Inconclusive, explain
from scanner.formats import table
from scanner.formats.text import printable
from scanner.report import EXIT_CODES
from scanner.subject.inspection import describe


def show(path: Path) -> int:
    rows, code = [("Model", str(path))], 0
    try:
        for row in describe(path):
            rows.append(row)
        rows.append(("Scannable", "yes"))
    except Exception as error:
        rows.append(("Scannable", f"no: {explain(error)}"))
        code = EXIT_CODES["inconclusive" if isinstance(error, Inconclusive) else "error"]
    terminal.emit(table.to_text([table.grid((label, printable(value)) for label, value in rows)], *terminal.look()))
    return code
