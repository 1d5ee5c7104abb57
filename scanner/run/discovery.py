"""Files, folders, globs and hf:// addresses -> the models to scan, and what only looks like one."""

import glob
import mimetypes
import os
import posixpath
import stat
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path

from converters.other_formats import why_unscannable
from scanner.errors import InputError
from scanner.run import hub
from scanner.run.checkpoints import configs
from scanner.run.checkpoints.layout import is_checkpoint

_HIDDEN = "a hidden folder with models in it, which is not searched. Give its path to scan them."
_HAS_ONNX = "a checkpoint that comes with an ONNX file, which is scanned in its place. Give its path to scan it too."


@dataclass(frozen=True)
class Found:
    name: str
    location: str = ""  # a path, or an hf:// address pinned to a commit
    problem: str | None = None  # why there may be models here that cannot be seen, or none at all
    skipped: str | None = None  # why this file, which looks like a model, is not scanned


def discover(arguments: Iterable[str]) -> list[Found]:
    """An argument that gives no model becomes an error of its own, so that it can never pass."""
    found: dict[tuple[str, bool], Found] = {}
    for argument in arguments:
        try:
            here = _with_checkpoints(list(_remote(argument) if hub.is_address(argument) else _local(argument)))
        except InputError as error:
            here = [Found(argument, problem=str(error))]
        if all(each.skipped for each in here):
            nearest = next(filter(_is_checkpoint, here), here[0]) if here else None
            hint = f"{nearest.name} is {nearest.skipped}" if nearest else "Check the path or pattern."
            here.append(Found(argument, problem=f"no .onnx file was found here. {hint}"))
        for each in here:
            found.setdefault((identity(each.location or each.name), bool(each.skipped)), each)
    named = {key for key, skipped in found if not skipped}
    return [each for (key, skipped), each in found.items() if not (skipped and key in named)]


def identity(name: str) -> str:
    """The same for all paths to one entry of one folder. A link to a file is an entry of its own."""
    folder, last = os.path.split(name)
    if hub.is_address(name) or not os.path.lexists(name):
        return name
    return os.path.realpath(name) if os.path.isdir(name) else os.path.join(os.path.realpath(folder), last)


def _is_onnx(name: str) -> bool:
    return name.lower().endswith(".onnx") and not name.startswith("._")


def _is_checkpoint(found: Found) -> bool:
    return is_checkpoint(os.path.basename(found.name))


def _with_checkpoints(found: list[Found]) -> list[Found]:
    """A search skips every checkpoint. Those that can be exported become models here."""
    onnx_files = [each.name for each in found if each.location and not each.skipped]
    return [_decided(each, onnx_files) if each.skipped and _is_checkpoint(each) else each for each in found]


def _decided(checkpoint: Found, onnx_files: list[str]) -> Found:
    if hub.is_address(checkpoint.name):
        reason = _HAS_ONNX if onnx_files else hub.why_skipped(checkpoint.location)
    else:
        folder = Path(checkpoint.location).parent
        has_onnx = any(Path(name).absolute().is_relative_to(folder) for name in onnx_files)
        reason = _HAS_ONNX if has_onnx else configs.why_skipped(folder)
    return replace(checkpoint, skipped=reason)


def _remote(address: str) -> Iterator[Found]:
    for name, pinned in hub.list_files(address):
        if _is_onnx(posixpath.basename(name)):
            yield Found(name, pinned)
        elif reason := why_unscannable(posixpath.basename(name)):
            yield Found(name, pinned, skipped=reason)


def _local(argument: str) -> Iterator[Found]:
    if not argument:
        raise InputError("a model's path is empty. If it comes from a variable, check that the variable is set.")
    if os.path.isdir(argument):
        yield from _Search().folder(argument)
    elif os.path.lexists(argument) or not glob.has_magic(argument):
        yield _model(argument)
    else:
        pattern = Path(argument)
        parts = pattern.parts[1:] if pattern.anchor else pattern.parts
        start = pattern.anchor or ("." if argument.startswith("./") else "")
        yield from _Search().matches(start, [*parts, "."] if argument.endswith("/") else parts)


def _model(path: str) -> Found:
    """`..` is left to the system: after a link, it is not the folder that the text suggests."""
    return Found(path, str(Path(path).absolute()))


def _unreadable(folder: str, error: OSError) -> Found:
    return Found(folder or ".", problem=f"cannot read this folder: {error.strerror}. Check its permissions.")


class _Search:
    """Links are followed, once each. Unlike `os.walk` and `glob`, it reports what it cannot look into."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, ...]] = set()

    def folder(self, path: str) -> Iterator[Found]:
        if not self._is_new(path):
            return
        try:
            names = sorted(os.listdir(path))
        except OSError as error:
            yield _unreadable(path, error)
            return
        for name in names:
            child = os.path.join(path, name)
            if not name.startswith(".") or not os.path.isdir(child):
                yield from self._entry(child)
            elif any(any(map(_is_onnx, files)) for _, _, files in os.walk(child)):
                yield Found(child, skipped=_HIDDEN)

    def matches(self, path: str, parts: Sequence[str]) -> Iterator[Found]:
        """What is below `path` and fits these parts of a glob."""
        if not parts:
            yield from self._entry(path or ".")
            return
        part, *rest = parts
        if not glob.has_magic(part):
            yield from self._step(path, part, rest)
            return
        if not self._is_new(path, *parts):
            return
        try:
            names = sorted(os.listdir(path or "."))
        except OSError as error:
            yield _unreadable(path, error)
            return
        if part == "**":
            yield from self.matches(path, rest or ["*"])
        for name in names:
            if fnmatch(name, part) and (part.startswith(".") or not name.startswith(".")):
                yield from self._step(path, name, parts if part == "**" else rest)

    def _step(self, folder: str, name: str, rest: Sequence[str]) -> Iterator[Found]:
        child = folder if name == "." else os.path.join(folder, name)
        try:
            os.lstat(child)
        except FileNotFoundError:
            return
        except OSError as error:
            yield _unreadable(folder, error)
            return
        if not rest or os.path.isdir(child):
            yield from self.matches(child, rest)
        elif not os.path.exists(child):
            yield from self._broken_link(child)

    def _entry(self, path: str) -> Iterator[Found]:
        folder, name = os.path.split(path)
        try:
            is_link = stat.S_ISLNK(os.lstat(path).st_mode)
        except OSError as error:
            yield _unreadable(folder, error)
            return
        if os.path.isdir(path) and not name.endswith(".mlpackage"):
            yield from self.folder(path)
        elif _is_onnx(name):
            yield _model(path)
        elif reason := why_unscannable(name):
            yield replace(_model(path), skipped=reason)
        elif is_link and not os.path.exists(path):
            yield from self._broken_link(path)

    def _broken_link(self, path: str) -> Iterator[Found]:
        """It may stand for a folder of models, unless its name is that of a hidden or an ordinary file."""
        name = os.path.basename(path)
        is_file = os.path.splitext(name)[1].lower() in mimetypes.MimeTypes().types_map[True]
        if not (is_file or name.startswith(".") or _is_onnx(name) or why_unscannable(name)):
            problem = f"this link leads to {os.readlink(path)!r}, which is missing or cannot be read."
            yield Found(path, problem=f"{problem} Repair, remove or exclude it.")

    def _is_new(self, folder: str, *parts_left: str) -> bool:
        visit = os.path.realpath(folder), *parts_left
        new = visit not in self._seen
        self._seen.add(visit)
        return new
