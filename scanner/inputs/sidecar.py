"""The Hugging Face or timm `preprocessor_config.json` and `config.json` that come with a model."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanner.errors import InputError
from scanner.inputs.conventions import Convention
from scanner.inputs.geometry import Geometry
from scanner.inputs.name_rows import Reading
from scanner.inputs.names import from_data
from scanner.inputs.text import read_json

PREPROCESSOR, CONFIG = "preprocessor_config.json", "config.json"
_MAX_SIDE = 4096
_FILTERS = {"nearest": 0, "lanczos": 1, "bilinear": 2, "bicubic": 3, "box": 4, "hamming": 5}  # as Pillow numbers them


@dataclass(frozen=True)
class Preprocessor:
    convention: Convention
    geometry: Geometry
    size: tuple[int, int] | None


@dataclass(frozen=True)
class Sidecar:
    preprocessor: Path | None
    config: Path | None


def find(model: Path) -> Sidecar:
    """Look beside the model, and above it in the Hub's usual `onnx/` folder."""
    folder = model.absolute().parent
    folders = [folder, folder.parent] if folder.name == "onnx" else [folder]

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
    config = read_json(sidecar.preprocessor) if sidecar.preprocessor else _config(sidecar)
    try:
        if sidecar.preprocessor:
            return Preprocessor(_convention(config), *_geometry(config))
        return _timm(config["pretrained_cfg"]) if "mean" in (config.get("pretrained_cfg") or {}) else None
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} has a setting that makes no sense ({error}). Correct or remove the file.") from error


def _config(sidecar: Sidecar) -> dict[str, Any]:
    try:
        config = read_json(sidecar.config) if sidecar.config else None
    except InputError:
        return {}
    return config if isinstance(config, dict) else {}


def _timm(config: dict[str, Any]) -> Preprocessor:
    """timm resizes to the input size over `crop_pct`, then takes the centre."""
    mean, std = _numbers(config["mean"]), _numbers(config["std"])
    if min(std) <= 0:
        raise ValueError("std must be positive")
    convention = Convention(CONFIG, tuple(mean), tuple(std))
    size = _size(config.get("input_size"))
    if not isinstance(size, tuple):
        return Preprocessor(convention, Geometry(), None)
    larger = [side / min(config.get("crop_pct") or 0.875, 1) for side in size]
    keeps_shape = config.get("crop_mode") != "squash" and size[0] == size[1]
    resample = _FILTERS.get(config.get("interpolation", ""), 2)
    return Preprocessor(convention, Geometry(_size(larger[0] if keeps_shape else larger), resample), size)


def _convention(config: dict[str, Any]) -> Convention:
    scale = 255 * float(config.get("rescale_factor", 1 / 255)) if config.get("do_rescale", True) else 255.0
    mean, std = [0.0], [1.0]
    if config.get("do_normalize", "image_mean" in config):
        mean, std = _numbers(config.get("image_mean", 0.5)), _numbers(config.get("image_std", 0.5))
        if config.get("include_top"):  # EfficientNet's processor divides twice
            std = [value * value for value in std]
    if min(std) <= 0 or scale <= 0:
        raise ValueError("image_std and rescale_factor must be positive")
    offset = 1 if config.get("rescale_offset") else 0
    return Convention(
        PREPROCESSOR,
        tuple((value + offset) / scale for value in mean),
        tuple(value / scale for value in std),
        bgr=bool(config.get("do_flip_channel_order", config.get("do_flip_channels"))),
    )


def _numbers(value: Any) -> list[float]:
    numbers = [float(number) for number in (value if isinstance(value, list) else [value])]
    if len(numbers) not in (1, 3) or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{value} is not one or three numbers")
    return numbers


def _geometry(config: dict[str, Any]) -> tuple[Geometry, tuple[int, int] | None]:
    resample = int(config.get("resample", 2))
    if not 0 <= resample <= 5:
        raise ValueError(f"resample {resample}")
    resize = _size(config.get("size")) if config.get("do_resize", True) else None
    crop = _size(config.get("crop_size")) if config.get("do_center_crop", "crop_size" in config) else None
    if crop is None and isinstance(resize, int):
        crop, share = resize, config.get("crop_pct")  # ConvNeXt's and ResNet's processor crops below 384 only
        if share and resize < 384:
            resize = _size(resize / share)
        elif share or not isinstance(config["size"], dict):
            resize = None
    size = crop or resize
    size = (size, size) if isinstance(size, int) else size
    return Geometry(resize if crop else None, resample), size


def _size(value: Any) -> int | tuple[int, int] | None:
    if value is None:
        return None
    if isinstance(value, dict):
        value = value.get("shortest_edge") or [value["height"], value["width"]]
    sides = [int(side) for side in (value if isinstance(value, list) else [value])]
    if not 0 < min(sides) <= max(sides) <= _MAX_SIDE:
        raise ValueError(f"size {value}")
    return sides[0] if len(sides) == 1 else (sides[-2], sides[-1])
