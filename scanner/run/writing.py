"""Write a file so that readers, and a crash, see all of it or none of it."""

import os
import uuid
from pathlib import Path

_MOST_LINKS = 40


def write_atomically(path: Path, data: bytes) -> None:
    if (number := descriptor(path)) is not None:
        with open(number, "wb", closefd=False) as stream:
            stream.write(data)
        return
    if path.exists() and not path.is_file():  # a device, or a pipe
        path.write_bytes(data)
        return
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for. It is written to, never replaced."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None
