"""Whether a config.json describes an image classifier that the installed libraries build from their own code.

Discovery asks this of every checkpoint, so neither the libraries nor torch are imported here.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from converters.errors import ModelError
from scanner.errors import InputError
from scanner.inputs.text import read_json
from scanner.run.checkpoints.layout import ADAPTER, CONFIG

NO_CONFIG = (
    f"a safetensors file without a readable {CONFIG} beside it. "
    "Add the one that timm or transformers wrote, or export the model to ONNX."
)
_BY_HAND = "If you trust it, export it to ONNX yourself."
_CODE = ("auto_map", "custom_pipelines")
_OTHER_FILES = (
    "backbone",
    "base_model_name_or_path",
    "checkpoint_path",
    "configuration_files",
    "pretrained",
    "transformers_weights",
    "use_pretrained_backbone",
)
_LABELS = ("id2label", "label2id", "label_names", "label_descriptions", "labels")
_CLIP_WIDTHS = (384, 512, 640, 768, 1024, 1152, 1280)
_REGISTRIES = {"timm": "models/*.py", "transformers": "models/auto/modeling_auto.py"}


class Refused(ModelError):
    """A checkpoint that is not exported. In a folder or a repository, that is a skipped file and no error."""

    def __init__(self, what: str) -> None:
        super().__init__(f"this is {what}")
        self.what = what


@dataclass(frozen=True)
class Recipe:
    library: str  # "timm" or "transformers"
    architecture: str
    config: dict[str, Any]

    @property
    def timm_settings(self) -> dict[str, Any]:
        """Before timm 0.8, they had no key."""
        settings = self.config.get("pretrained_cfg")
        return settings if isinstance(settings, dict) else self.config

    @property
    def timm_classes(self) -> Any:
        return self.config.get("num_classes", self.timm_settings.get("num_classes"))


def why_skipped(folder: Path) -> str | None:
    try:
        recipe(folder, read(folder))
    except Refused as refusal:
        return refusal.what
    return None


def read(folder: Path) -> object:
    try:
        return read_json(folder / CONFIG)
    except InputError as error:
        raise Refused(NO_CONFIG) from error


def recipe(folder: Path, config: object) -> Recipe:
    config = config if isinstance(config, dict) else {}
    found = _classifier(config)
    if os.path.lexists(folder / ADAPTER):
        raise Refused(f"a checkpoint with an adapter ({ADAPTER}), which is never loaded. Merge it into the weights.")
    for key, value in _entries(config):
        _check_entry(key, value)
    if not find_spec(found.library) or not find_spec("safetensors"):
        raise Refused(
            f"a {found.library} checkpoint, which needs the `convert` extra. "
            "Run `pip install timm transformers safetensors onnxscript`."
        )
    if found.architecture not in _words(found.library):
        raise Refused(
            f"a checkpoint of {found.architecture[:80]!r}, which the installed {found.library} does not have. "
            f"A repository's own code is never run. Update {found.library}, or export it to ONNX yourself."
        )
    return found


def _classifier(config: dict[str, Any]) -> Recipe:
    stated = config.get("architectures")
    classes = [str(name) for name in stated] if isinstance(stated, list) else []
    heads = [name for name in classes if "ForImageClassification" in name]
    timm = Recipe("timm", str(config.get("architecture")).partition(".")[0], config)
    is_timm = "architecture" in config and "input_size" in timm.timm_settings
    if is_timm and classes in ([], ["TimmWrapperForImageClassification"]) and not _gives_features(timm):
        return timm
    if heads and not is_timm and not _is_regression(config):
        return Recipe("transformers", heads[0], config)
    name = f" ({classes[0][:80]!r})" if classes else ""
    raise Refused(f"a checkpoint that, by its {CONFIG}, is no timm or transformers image classifier{name}.")


def _gives_features(timm: Recipe) -> bool:
    """timm states the width of CLIP's embedding as a number of classes."""
    name = f"{timm.architecture}.{timm.timm_settings.get('tag')}"
    is_clip = ("clip" in name or "_pe_core_" in name) and "label_names" not in timm.config
    return timm.timm_classes == 0 or (is_clip and timm.timm_classes in _CLIP_WIDTHS)


def _is_regression(config: dict[str, Any]) -> bool:
    """As transformers chooses its loss."""
    labels = config.get("id2label")
    by_default = "regression" if isinstance(labels, dict) and len(labels) == 1 else None
    return (config.get("problem_type") or by_default) == "regression"


def _entries(config: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """At any depth, but for the names of classes."""
    pending: list[Any] = [config]
    while pending:
        table = pending.pop()
        if isinstance(table, list):
            pending += table
        elif isinstance(table, dict):
            yield from table.items()
            pending += [value for key, value in table.items() if key not in _LABELS]


def _check_entry(key: str, value: Any) -> None:
    if not value:
        return
    about = f"a checkpoint whose {CONFIG}"
    is_hub_kernel = key.endswith("_implementation") and "/" in str(value)
    if key in _CODE or is_hub_kernel:
        raise Refused(f"{about} names code of its own ({key[:80]!r}), which is never run. {_BY_HAND}")
    if key in _OTHER_FILES:
        raise Refused(f"{about} points at other files ({key!r}), which are never loaded. {_BY_HAND}")
    if key == "quantization_config":
        raise Refused(f"{about} asks for a quantisation library, which is never loaded. {_BY_HAND}")


@cache
def _words(library: str) -> frozenset[str]:
    """Those in the source of its registry, which takes seconds to import. Building the network asks the real one."""
    spec = find_spec(library)
    folders = (spec and spec.submodule_search_locations) or []
    sources = [path for folder in folders for path in Path(folder).glob(_REGISTRIES[library])]
    return frozenset(word for path in sources for word in re.findall(r"\w+", path.read_text("utf-8")))
