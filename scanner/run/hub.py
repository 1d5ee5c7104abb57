"""hf://org/repo[@revision][/path]: only ONNX files, their data and their configs are downloaded."""

import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from converters.errors import first_line
from scanner.errors import InputError

_ADDRESS = re.compile(r"hf://([\w.-]+/[\w.-]+)(?:@(refs/pr/\d+|[^/]+))?(?:/(.*))?", re.DOTALL)


def is_address(text: str) -> bool:
    return text.startswith("hf://")


def _parse(address: str) -> tuple[str, str | None, str]:
    found = _ADDRESS.fullmatch(address)
    if not found:
        raise InputError("this is not a Hub address. Write hf://org/repo[@revision][/path].")
    return found[1], found[2] and unquote(found[2]), (found[3] or "").strip("/")


@contextmanager
def _library() -> Iterator[Any]:
    try:
        import huggingface_hub
    except ImportError as error:
        raise InputError("hf:// needs the `hub` extra. Run `pip install huggingface_hub`.") from error
    try:
        yield huggingface_hub
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"the Hub request failed ({type(error).__name__}: {first_line(error)}). "
            "Check the address and the network, and set HF_TOKEN for a private repository."
        ) from error


def _listing(repo: str, revision: str | None) -> tuple[str, list[str]]:
    """The commit that a revision means, and its files."""
    with _library() as hub:
        info = hub.HfApi().model_info(repo, revision=revision)
    return info.sha, sorted(entry.rfilename for entry in info.siblings or [])


def list_files(address: str) -> list[tuple[str, str]]:
    """Each file's name, and its address pinned to the commit that the revision means now."""
    repo, revision, inside = _parse(address)
    commit, files = _listing(repo, revision)
    wanted = [f for f in files if not inside or f == inside or f.startswith(f"{inside}/")]
    return [(f"hf://{repo}{f'@{revision}' if revision else ''}/{f}", f"hf://{repo}@{commit}/{f}") for f in wanted]


def download(address: str) -> Path:
    from converters import external, files
    from scanner.inputs import sidecar

    repo, commit, name = _parse(address)
    folder = posixpath.dirname(name)
    if ".." in name.split("/"):
        raise InputError("the repository lists a file outside itself. Treat it as hostile.")
    with _library() as hub:
        path = Path(hub.hf_hub_download(repo, name, revision=commit))
    folders = [folder, posixpath.dirname(folder)] if posixpath.basename(folder) == "onnx" else [folder]
    extras = [posixpath.join(place, config) for place in folders for config in (sidecar.PREPROCESSOR, sidecar.CONFIG)]
    extras += [posixpath.normpath(posixpath.join(folder, data)) for data in external.locations(files.read_model(path))]
    # Only listed files: a mirror's 404 looks like an outage. Missing data is reported when the model is loaded.
    _, listed = _listing(repo, commit)
    with _library() as hub:
        for extra in sorted(set(extras).intersection(listed)):
            hub.hf_hub_download(repo, extra, revision=commit)
    return path
