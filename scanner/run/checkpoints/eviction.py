"""Keep the cache's exports within a size. Other runs may be using them, or evicting too."""

import os
import re
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 10 * 10**9
_IN_USE = 24 * 3600  # seconds since an export was last opened, in which a scan may still be reading it
_OURS = re.compile(r"[0-9a-f]{64}|\.[0-9a-f]{32}\.partial")


def partial_in(exports: Path) -> Path:
    """A name for an export that is on its way in or out."""
    return exports / f".{uuid.uuid4().hex}.partial"


def mark_used(entry: Path) -> None:
    with suppress(OSError):
        os.utime(entry)


def size(entry: Path) -> int:
    return sum(path.stat().st_size for path in entry.iterdir())


def make_room(exports: Path, needed: int) -> bool:
    """Drop what killed runs left, and the least recently used exports. False if those in use leave no room."""
    if needed > _MOST_BYTES:
        return False
    entries = []
    for entry in exports.glob("*"):
        if _OURS.fullmatch(entry.name):
            with suppress(OSError):  # another run has dropped it
                entries.append((entry.stat().st_mtime, entry, size(entry)))
    total = needed + sum(taken for _, _, taken in entries)
    for _, entry, taken in sorted(entries):
        if (total > _MOST_BYTES or entry.suffix) and _drop_if_idle(entry):
            total -= taken
    return total <= _MOST_BYTES


def _drop_if_idle(entry: Path) -> bool:
    """A reader marks an entry before it opens it. So it either finds none, or its mark is seen after the move."""
    aside = partial_in(entry.parent)
    try:
        if _in_use(entry):
            return False
        entry.rename(aside)
        if _in_use(aside):
            aside.rename(entry)
            return False
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    shutil.rmtree(aside, ignore_errors=True)
    return True


def _in_use(entry: Path) -> bool:
    return time.time() - entry.stat().st_mtime < _IN_USE
