"""The files of a checkpoint, by their names. It goes by the name of its weights, or of their first shard."""

import os
import re
from pathlib import Path

from converters.errors import ModelError

WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
CONFIG, PREPROCESSOR, ADAPTER = "config.json", "preprocessor_config.json", "adapter_config.json"
_FIRST_SHARD = re.compile(r"model-0*1-of-\d+\.safetensors")
_SHARD = re.compile(r"[\w.-]+\.safetensors", re.ASCII)


def is_checkpoint(name: str) -> bool:
    return name == WEIGHTS or bool(_FIRST_SHARD.fullmatch(name))


def locate(path: Path) -> Path | None:
    """The checkpoint that a file or a folder stands for, if any."""
    names = sorted(os.listdir(path), reverse=True) if path.is_dir() else []  # as in transformers, one file beats shards
    if name := next(filter(is_checkpoint, names), None):
        return path / name
    return path if is_checkpoint(path.name) else None


def shards(first: str, index: object) -> list[str]:
    """The files that an index names, in order."""
    places = index.get("weight_map") if isinstance(index, dict) else None
    if not isinstance(places, dict) or first not in places.values():
        raise ModelError(f"{INDEX} does not list {first}. Download the checkpoint again.")
    for name in places.values():
        if not isinstance(name, str) or not _SHARD.fullmatch(name):
            raise ModelError(
                f"{INDEX} names {str(name)[:80]!r}, which is no safetensors file in its folder, and is never loaded. "
                "Save the checkpoint again as safetensors."
            )
    return [first, *sorted(set(places.values()) - {first})]
