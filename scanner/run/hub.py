"""hf://org/repo[@revision][/path]: only ONNX files, safetensors checkpoints and what they need are downloaded."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from converters.errors import first_line
from scanner.errors import InputError
from scanner.inputs.text import read_json
from scanner.run.checkpoints import configs, layout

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

    name = _parse(address)[2]
    if layout.is_checkpoint(posixpath.basename(name)):
        return _download_checkpoint(address)
    path = _file(address)
    places = [".", ".."] if posixpath.basename(posixpath.dirname(name)) == "onnx" else ["."]
    stated = [f"{place}/{config}" for place in places for config in (layout.PREPROCESSOR, layout.CONFIG)]
    _beside(address, [*stated, *external.locations(files.read_model(path))])
    return path


def why_skipped(address: str) -> str | None:
    """For a checkpoint, from its configs alone."""
    found = _beside(address, [layout.CONFIG, layout.ADAPTER])
    return configs.why_skipped(found[layout.CONFIG].parent) if layout.CONFIG in found else configs.NO_CONFIG


def _download_checkpoint(address: str) -> Path:
    if reason := why_skipped(address):
        raise configs.Refused(reason)
    path = _file(address)
    found = _beside(address, [layout.PREPROCESSOR, layout.INDEX])
    if path.name != layout.WEIGHTS and layout.INDEX in found:
        _beside(address, layout.shards(path.name, read_json(found[layout.INDEX]))[1:])
    return path


def _parse_file(address: str) -> tuple[str, str | None, str]:
    repo, commit, name = _parse(address)
    if ".." in name.split("/"):
        raise InputError("the repository lists a file outside itself. Treat it as hostile.")
    return repo, commit, name


def _file(address: str) -> Path:
    repo, commit, name = _parse_file(address)
    with _library() as hub:
        return Path(hub.hf_hub_download(repo, name, revision=commit))


def _beside(address: str, names: Iterable[str]) -> dict[str, Path]:
    """Only listed files: a mirror's 404 looks like an outage. A missing one is reported when the model is loaded."""
    repo, commit, model = _parse_file(address)
    _, listed = _listing(repo, commit)
    places = {name: posixpath.normpath(posixpath.join(posixpath.dirname(model), name)) for name in names}
    with _library() as hub:
        return {
            name: Path(hub.hf_hub_download(repo, place, revision=commit))
            for name, place in places.items()
            if place in listed
        }
