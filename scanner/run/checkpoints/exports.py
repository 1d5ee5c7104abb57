"""A checkpoint's export: from the cache, where each has a folder, or made now."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from converters import files
from converters.errors import ModelError
from scanner.run.checkpoints import eviction, scratch
from scanner.run.checkpoints.files import Checkpoint

_MODEL, _RECORD = "model.onnx", "export.json"


@dataclass(frozen=True)
class Export:
    file: files.ModelFile
    warnings: tuple[str, ...]


def versions(checkpoint: Checkpoint) -> dict[str, str]:
    """Of the libraries that an export depends on."""
    found = {}
    for name in ("torch", "onnx", "onnxscript", "safetensors", checkpoint.recipe.library):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@contextmanager
def exported(
    checkpoint: Checkpoint,
    size: tuple[int, int] | None,
    cache: Path | None,
    while_exporting: Callable[[], AbstractContextManager[None]],
) -> Iterator[Export]:
    entry = cache / "exports" / _key(checkpoint, size) if cache else None
    if entry and (known := _load(entry)):
        yield known
        return
    with scratch.folder() as name:
        folder = Path(name)
        with while_exporting():
            from scanner.run.checkpoints import exporting

            warnings = exporting.export(checkpoint, size, folder / _MODEL)
        file = files.open_model(folder / _MODEL)
        if entry:
            (folder / _RECORD).write_text(json.dumps({"sha256": file.sha256, "warnings": warnings}))
            _store(folder, entry)
        yield Export(file, tuple(warnings))


def _key(checkpoint: Checkpoint, size: tuple[int, int] | None) -> str:
    code = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(json.dumps([checkpoint.sha256, size, versions(checkpoint)]).encode() + code).hexdigest()


def _load(entry: Path) -> Export | None:
    """A damaged entry is a miss, and makes way for a new one."""
    eviction.mark_used(entry)
    if not entry.is_dir():
        return None
    with suppress(OSError, ValueError, LookupError, TypeError, ModelError):
        record, file = json.loads((entry / _RECORD).read_bytes()), files.open_model(entry / _MODEL)
        if file.sha256 == record["sha256"]:
            return Export(file, tuple(record["warnings"]))
    shutil.rmtree(entry, ignore_errors=True)
    return None


def _store(folder: Path, entry: Path) -> None:
    """All of it or none. If another run was first, its entry stays. The report says if the cache is not writable."""
    partial = eviction.partial_in(entry.parent)
    try:
        with suppress(OSError):
            if not eviction.make_room(entry.parent, eviction.size(folder)):
                return
            partial.mkdir(parents=True)
            for path in folder.iterdir():
                shutil.copyfile(path, partial / path.name)
            partial.rename(entry)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
