"""Files as the operating system knows them: by the bytes of their names, and by what changes when they do."""

import os
from pathlib import Path

Stamp = tuple[int, ...] | None


def native(name: str) -> str:
    """A path from inside a file, which is UTF-8, as this system spells it. They differ in an ASCII locale."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="surrogateescape"))
    return name


def stamp(path: Path) -> Stamp:
    """Differs once the file, or a link of this name, was written or replaced, even if it was then put back."""
    try:
        states = path.lstat(), path.stat()
    except (OSError, ValueError):
        return None
    return tuple(n for s in states for n in (s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns))
