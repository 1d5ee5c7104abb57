"""The Hugging Face or timm `preprocessor_config.json` and `config.json` that come with a model."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanner.errors import InputError
from scanner.inputs import processors
from scanner.inputs.name_rows import Reading
from scanner.inputs.names import from_data
from scanner.inputs.processors import CONFIG as CONFIG
from scanner.inputs.processors import PREPROCESSOR as PREPROCESSOR
from scanner.inputs.processors import Preprocessor as Preprocessor
from scanner.inputs.text import read_json


@dataclass(frozen=True)
class Sidecar:
    preprocessor: Path | None
    config: Path | None


def find(model: Path) -> Sidecar:
    """Look beside the model, and above it in the Hub's usual `onnx/` folder."""
    folder = model.absolute().parent
    folders = [folder, *(place.parent for place in (folder, Path(os.path.realpath(folder))) if place.name == "onnx")]

    def nearest(name: str) -> Path | None:
        return next((place / name for place in folders if (place / name).is_file()), None)

    return Sidecar(nearest(PREPROCESSOR), nearest(CONFIG))


def read_names(sidecar: Sidecar, classes: int) -> list[Reading]:
    """A config.json may be anyone's, so one without a name for each class is passed over."""
    config = _config(sidecar)
    key = next((key for key in ("id2label", "label_names") if isinstance(config.get(key), list | dict)), None)
    try:
        return from_data({key: config[key]}, classes, CONFIG) if key else []
    except InputError:
        return []


def read_preprocessor(sidecar: Sidecar) -> Preprocessor | None:
    path = sidecar.preprocessor or sidecar.config
    stated = read_json(sidecar.preprocessor) if sidecar.preprocessor else {}
    try:
        if sidecar.preprocessor:
            return processors.from_transformers(stated, _config(sidecar))
        return processors.from_timm(_config(sidecar))
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} has a setting that makes no sense ({error}). Correct or remove the file.") from error


def _config(sidecar: Sidecar) -> dict[str, Any]:
    try:
        config = read_json(sidecar.config) if sidecar.config else None
    except InputError:
        return {}
    return config if isinstance(config, dict) else {}
