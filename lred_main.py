"""Where `lred` starts. Python exits with 1 on any uncaught error, and 1 means a finding: this keeps the two apart.

It is a module of its own, and uses only the standard library, because `scanner` and `converters` are names that a
user's own code may have taken.
"""

import os
import sys
import traceback
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn


def main() -> NoReturn:
    _fill_closed_streams()
    try:
        _check_not_shadowed()
        from scanner.cli.commands import run
    except (Exception, SystemExit) as error:
        with suppress(OSError):
            if os.environ.get("LRED_DEBUG"):
                traceback.print_exc()
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            message = f"error: lred cannot start ({cause}). Check PYTHONPATH, or install lred-scanner again.\n"
            os.write(2, message.encode(errors="backslashreplace"))
        sys.exit(2)
    sys.exit(run())


def _fill_closed_streams() -> None:
    """Otherwise the next file to be opened takes the number, and `print` sends messages to standard output."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):  # in order: each gets the lowest free number
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode, errors="backslashreplace"))


def _check_not_shadowed() -> None:
    for package in ("scanner", "converters"):
        spec, ours = find_spec(package), Path(__file__).with_name(package) / "__init__.py"
        if spec and spec.origin and not ours.samefile(spec.origin):
            raise ImportError(f"{spec.origin} hides its own `{package}` package")
