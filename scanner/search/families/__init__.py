"""One trigger family a file. Each has `apply(arrays, x)`, which stamps images with a saved trigger, and
`describe(arrays)`, which says in words what it looks like.

A family that is searched by gradient also has a subclass of `Trigger`, called `Family`.
"""

from importlib import import_module
from types import ModuleType


def load(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
