"""The config's path patterns."""

import os
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path

from converters.paths import native
from scanner.run import hub


def matches(name: str, pattern: str, folder: Path) -> bool:
    """Whether a model's name fits a pattern that is relative to `folder`. `*` also matches `/`."""
    pattern = native(pattern)
    if "/" not in pattern:
        return fnmatchcase(os.path.basename(name), pattern)
    spellings = [name] if hub.is_address(name) else _spellings(name, None if os.path.isabs(pattern) else folder)
    return any(fnmatchcase(spelling, form) for spelling in spellings for form in _forms(pattern))


def _forms(pattern: str) -> list[str]:
    """`**/` stands for any folders, or none."""
    first, *others = pattern.removeprefix("./").split("**/")
    choices = [(part, f"*/{part}") for part in others]
    return [first + "".join(chosen) for chosen in product(*choices)]


def _spellings(name: str, folder: Path | None) -> list[str]:
    """The path as it was written, and by its real folder. That of a folder ends in a slash."""
    path = Path(name).absolute()
    written, real = _without_parent_steps(path), os.path.join(os.path.realpath(path.parent), path.name)
    if folder:
        written = os.path.relpath(written, _without_parent_steps(folder.absolute()))
        real = os.path.relpath(real, os.path.realpath(folder))
    endings = ("", "/") if os.path.isdir(name) else ("",)
    return [spelling.replace(os.sep, "/") + ending for spelling in (written, real) for ending in endings]


def _without_parent_steps(path: Path) -> str:
    """Only the system knows where `..` leads."""
    steps = [index + 1 for index, part in enumerate(path.parts) if part == ".."]
    if not steps:
        return str(path)
    return os.path.join(os.path.realpath(Path(*path.parts[: steps[-1]])), *path.parts[steps[-1] :])
