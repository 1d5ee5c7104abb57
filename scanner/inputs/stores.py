"""Where an image set's files are: on disk, or in an archive that is read in place."""

import errno
import os
import posixpath
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Protocol

from scanner.errors import InputError
from scanner.inputs.items import MAX_FILE_BYTES, Encoded, Item, check_count, is_image
from scanner.inputs.text import read_text

MAX_DEPTH = 32


@dataclass
class Folder:
    path: str  # within its store; "" for the top
    files: list[str] = field(default_factory=list)  # paths within the store, sorted
    folders: dict[str, "Folder"] = field(default_factory=dict)  # by name, sorted
    hidden: int = 0

    def walk(self) -> Iterator["Folder"]:
        yield self
        for folder in self.folders.values():
            yield from folder.walk()

    def all_files(self) -> Iterator[str]:
        for folder in self.walk():
            yield from folder.files


class Store(Protocol):
    """Paths within a store are relative to its top, with forward slashes."""

    def tree(self, path: str = "") -> Folder: ...
    def has(self, path: str) -> bool: ...
    def open(self, path: str) -> IO[bytes]: ...
    def text(self, path: str) -> str: ...
    def fetch(self, paths: Sequence[str]) -> list[Item]: ...
    def shown(self, path: str = "") -> str: ...


def is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX", "@eaDir")) or name.lower() in ("thumbs.db", "desktop.ini")


class Disk:
    """Names in UTF-8 are read as such even in an ASCII locale, so that they match the tables and labels files."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def tree(self, path: str = "") -> Folder:
        count = 0

        def read(path: str, above: tuple[str, ...]) -> Folder:
            nonlocal count
            folder, real = Folder(path), os.path.realpath(self._on_disk(path))
            if real in above:  # a link back up
                return folder
            if len(above) > MAX_DEPTH:
                raise InputError(f"{self.shown(path)} is over {MAX_DEPTH} folders deep. Give the images' own folder.")
            # Through ".", a folder that can be listed but not entered fails too.
            with os.scandir(os.path.join(self._on_disk(path), ".")) as found:
                entries = {_as_text(entry.name): entry for entry in found}
            count += len(entries)
            check_count(count, self._root)
            for name, entry in sorted(entries.items()):
                inner = posixpath.join(path, name)
                if is_hidden(name) or name == "lost+found":
                    folder.hidden += 1
                elif entry.is_dir():
                    folder.folders[name] = read(inner, (*above, real))
                elif entry.is_symlink() and not is_image(name) and not os.path.exists(entry):
                    raise InputError(f"{self.shown(inner)} is a link to nothing. Restore its target, or remove it.")
                else:
                    folder.files.append(inner)
            return folder

        return read(path, ())

    def has(self, path: str) -> bool:
        try:
            return stat.S_ISREG(os.stat(self._on_disk(path)).st_mode)
        except PermissionError:
            raise
        except (OSError, ValueError):
            return False

    def open(self, path: str) -> IO[bytes]:
        if not self.has(path):  # opening a pipe would wait for ever
            raise FileNotFoundError(errno.ENOENT, "no such file", self.shown(path))
        return open(self._on_disk(path), "rb")

    def text(self, path: str) -> str:
        return read_text(Path(self._on_disk(path)))

    def fetch(self, paths: Sequence[str]) -> list[Item]:
        return [Encoded(self.shown(path), partial(self._read, path)) for path in paths]

    def shown(self, path: str = "") -> str:
        return os.path.join(self._root, path) if path else str(self._root)

    def _read(self, path: str) -> bytes:
        with self.open(path) as file:
            if os.fstat(file.fileno()).st_size > MAX_FILE_BYTES:
                raise ValueError(f"it is larger than {MAX_FILE_BYTES >> 20} MiB")
            return file.read()

    def _on_disk(self, path: str) -> str:
        try:
            os.fsencode(path)
        except UnicodeEncodeError:
            path = os.fsdecode(path.encode("utf-8", "surrogateescape"))
        return os.path.join(self._root, path)


def _as_text(name: str) -> str:
    """Python keeps the bytes that the locale cannot decode as surrogates."""
    if not name.isascii():
        with suppress(UnicodeError):
            return name.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    return name
