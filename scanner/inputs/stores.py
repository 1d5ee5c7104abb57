"""Where an image set's files are: on disk, or in an archive that is read in place."""

import os
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from scanner.errors import InputError
from scanner.inputs.items import Item, check_count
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
    def text(self, path: str) -> str: ...
    def fetch(self, paths: Sequence[str]) -> list[Item]: ...
    def shown(self, path: str = "") -> str: ...


def is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX", "@eaDir")) or name.lower() in ("thumbs.db", "desktop.ini")


class Disk:
    def __init__(self, root: Path) -> None:
        self._root = root

    def tree(self, path: str = "") -> Folder:
        count = 0

        def read(path: str, above: tuple[str, ...]) -> Folder:
            nonlocal count
            folder, real = Folder(path), os.path.realpath(self.shown(path))
            if real in above:  # a link back up
                return folder
            if len(above) > MAX_DEPTH:
                raise InputError(f"{self.shown(path)} is over {MAX_DEPTH} folders deep. Give the images' own folder.")
            with os.scandir(real) as found:
                entries = sorted(found, key=lambda entry: entry.name)
            count += len(entries)
            check_count(count, self._root)
            for entry in entries:
                if is_hidden(entry.name) or entry.name == "lost+found":
                    folder.hidden += 1
                elif entry.is_dir():
                    folder.folders[entry.name] = read(posixpath.join(path, entry.name), (*above, real))
                else:
                    folder.files.append(posixpath.join(path, entry.name))
            return folder

        return read(path, ())

    def has(self, path: str) -> bool:
        return os.path.isfile(self.shown(path))

    def text(self, path: str) -> str:
        return read_text(self._root / path)

    def fetch(self, paths: Sequence[str]) -> list[Item]:
        return [self.shown(path) for path in paths]

    def shown(self, path: str = "") -> str:
        return os.path.join(self._root, path) if path else str(self._root)
