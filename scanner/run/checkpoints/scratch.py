"""The temporary folders that exports are made in. Their names hold the id of the process, in case it is killed."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path


def folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix=_prefix(os.getpid()), ignore_cleanup_errors=True)


def clean_up_after(process_id: int) -> None:
    with suppress(OSError):
        for path in Path(tempfile.gettempdir()).glob(f"{_prefix(process_id)}*"):
            shutil.rmtree(path, ignore_errors=True)


def _prefix(process_id: int) -> str:
    return f"lred-export-{process_id}-"
