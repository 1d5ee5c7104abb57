"""Files, folders, globs and hf:// addresses -> the models to scan."""

import glob
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from converters.other_formats import OTHER_FORMATS
from scanner.errors import InputError
from scanner.run import hub

_NAMED = 20


@dataclass(frozen=True)
class Found:
    name: str
    location: str = ""  # a path, or an hf:// address pinned to a commit
    problem: str | None = None  # why this argument gave no model
    other_format: bool = False  # a model file that is not ONNX, in a folder or a pattern
    warning: str | None = None  # about the argument that gave this model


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
        for model in _with_others_named(argument, models):
            found.setdefault(model.location or model.name, model)
    return list(found.values())


def _with_others_named(argument: str, found: list[Found]) -> list[Found]:
    """The ONNX files. The first of them carries a warning that names the other model files."""
    models = [model for model in found if not model.other_format]
    others = list(dict.fromkeys(model.name for model in found if model.other_format))
    listed = ", ".join(others[:_NAMED]) + (f" and {len(others) - _NAMED} more" if len(others) > _NAMED else "")
    warning = f"Model files that are not ONNX were not scanned: {listed}. Export them to ONNX." if others else None
    if not models:
        return [Found(argument, problem=f"no .onnx file was found here. {warning or 'Check the path or pattern.'}")]
    return [replace(models[0], warning=warning), *models[1:]]


def _is_other_format(path: str) -> bool:
    name = os.path.basename(path).lower()
    is_data = name.startswith(".") or (name.endswith(".bin") and "model" not in name)
    return not is_data and name.removesuffix(".tar").endswith(tuple(OTHER_FORMATS))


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
            elif _is_other_format(match):
                yield Found(match, other_format=True)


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
        if _is_other_format(child) and (name.endswith(".mlpackage") or not os.path.isdir(child)):
            yield Found(child, other_format=True)
        elif os.path.isdir(child):
            yield from () if name.startswith(".") else _folder(child, seen)
        elif name.lower().endswith(".onnx") and not name.startswith("._"):
            yield Found(child, os.path.abspath(child))
