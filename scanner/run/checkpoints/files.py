"""A checkpoint's files, hashed. Whatever is read from them later is held to those digests."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

from converters import limits, paths
from converters.errors import ChangedError, ModelError
from scanner.run.checkpoints import configs, layout
from scanner.run.checkpoints.layout import CONFIG, INDEX, PREPROCESSOR, WEIGHTS


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    recipe: configs.Recipe
    weights: list[str]
    digests: dict[str, str]  # of the weights, then of the index and the configs
    _stamps: dict[str, paths.Stamp]  # from before anything was read

    @property
    def sha256(self) -> str:
        """Of what `sha256sum` prints for the files. The configs count, since they decide what the weights compute."""
        listing = "".join(f"{digest}  {name}\n" for name, digest in self.digests.items())
        return hashlib.sha256(listing.encode()).hexdigest()

    def read(self, name: str) -> bytes:
        return _read(self.path.with_name(name), self.digests[name])

    def check_unchanged(self) -> None:
        for name, stamp in self._stamps.items():
            path = self.path.with_name(name)
            if paths.stamp(path) != stamp or (name in self.digests and digest(path) != self.digests[name]):
                raise ChangedError(name)


def open_checkpoint(path: Path) -> Checkpoint:
    path = path.absolute()
    folder = path.parent
    stamps = {name: paths.stamp(folder / name) for name in (path.name, CONFIG, PREPROCESSOR)}
    with _opened(path):  # a wrong path is said first
        configs.read(folder)
    texts = {name: digest(folder / name) for name in (CONFIG, PREPROCESSOR) if os.path.lexists(folder / name)}
    recipe = configs.recipe(folder, _json(folder / CONFIG, texts[CONFIG]))
    weights = [path.name]
    if path.name != WEIGHTS:
        stamps[INDEX] = paths.stamp(folder / INDEX)
        texts[INDEX] = digest(folder / INDEX)
        weights = layout.shards(path.name, _json(folder / INDEX, texts[INDEX]))
        stamps = {name: paths.stamp(folder / name) for name in weights} | stamps
    size = sum(os.path.getsize(folder / name) for name in weights if (folder / name).is_file())
    limits.check("the size of the weights in bytes", size, limits.STORED_BYTES)
    return Checkpoint(path, recipe, weights, {name: digest(folder / name) for name in weights} | texts, stamps)


def digest(path: Path) -> str:
    with _opened(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read(path: Path, expected: str) -> bytes:
    with _opened(path) as file:
        content = file.read()
    if hashlib.sha256(content).hexdigest() != expected:
        raise ChangedError(path.name)
    return content


def _json(path: Path, expected: str) -> object:
    try:
        return json.loads(_read(path, expected))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path.name} is not valid JSON. Download the checkpoint again.") from error


@contextmanager
def _opened(path: Path) -> Iterator[BufferedReader]:
    try:
        if path.exists() and not path.is_file():
            raise ModelError(f"{path.name} is not a regular file. Download the checkpoint again.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise ModelError(f"cannot read {path.name}: {error.strerror}. Check the path and its permissions.") from error
