"""A model's name as code scanning wants it: a URI from the repository's root, with links resolved."""

import os
from pathlib import Path
from urllib.parse import quote


def uri(name: str) -> str:
    if name.startswith("hf://"):  # code scanning takes no scheme but `file`
        return _quoted(name.replace("hf://", "hf/", 1))
    try:
        target = Path(os.path.realpath(name))
        link = Path(os.path.realpath(Path(name).parent), Path(name).name)
        root = _root(link)
    except (OSError, ValueError):  # no file can have this name, or the working folder is gone
        return _quoted(name)
    # Where a link leads to a store outside the work tree, as with DVC and git-annex, the link is what is committed.
    for path in (target, link):
        if path.is_relative_to(root) and ".git" not in path.relative_to(root).parts:
            return _quoted(path.relative_to(root).as_posix())
    return target.as_uri()


def _root(file: Path) -> Path:
    """The repository around the working folder, or else around the file. A checkout without git has no `.git`."""
    here = Path(os.path.realpath(os.getcwd()))
    for folder in (here, *here.parents, *file.parents):
        if os.path.exists(folder / ".git"):
            return folder
    return Path(os.path.realpath(os.environ.get("GITHUB_WORKSPACE") or here))


def _quoted(path: str) -> str:
    try:
        return quote(os.fsencode(path))
    except UnicodeEncodeError:
        return quote(path, errors="backslashreplace")
