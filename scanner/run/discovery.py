"""Files, folders, globs and hf:// addresses -> the models to scan."""

import glob
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from scanner.errors import InputError
from scanner.run import hub


@dataclass(frozen=True)
class Found:
    name: str
    location: str = ""  # a path, or an hf:// address pinned to a commit
    problem: str | None = None  # why this argument gave no model


def discover(arguments: Iterable[str]) -> list[Found]:
    """An argument that gives no model becomes an error of its own, so that it can never pass."""
    found: dict[str, Found] = {}
    for argument in arguments:
        try:
            models = (
                [Found(*pair) for pair in hub.list_models(argument)]
                if hub.is_address(argument)
                else list(_local(argument))
            )
        except InputError as error:
            models = [Found(argument, problem=str(error))]
        for model in models or [Found(argument, problem="no .onnx file was found here. Check the path or pattern.")]:
            found.setdefault(model.location or model.name, model)
    return list(found.values())


def _local(argument: str) -> Iterator[Found]:
    if not argument:
        raise InputError("a model's path is empty. If it comes from a variable, check that the variable is set.")
    if os.path.isdir(argument):
        yield from _folder(argument, set())
    elif os.path.lexists(argument) or not glob.has_magic(argument):
        yield Found(argument, os.path.abspath(argument))
    else:
        for match in sorted(glob.glob(argument, recursive=True)):
            if os.path.isdir(match) or match.lower().endswith(".onnx"):
                yield from _local(match)


def _folder(path: str, seen: set[str]) -> Iterator[Found]:
    """Links are followed, once each. Hidden folders such as .venv are not entered."""
    if (real := os.path.realpath(path)) in seen:
        return
    seen.add(real)
    try:
        names = sorted(os.listdir(path))
    except OSError as error:
        yield Found(path, problem=f"cannot read this folder: {error.strerror}. Check its permissions.")
        return
    for name in names:
        child = os.path.join(path, name)
        if os.path.isdir(child):
            yield from () if name.startswith(".") else _folder(child, seen)
        elif name.lower().endswith(".onnx") and not name.startswith("._"):
            yield Found(child, os.path.abspath(child))
