"""The settings of a `transformers` image processor or of timm -> a convention and a geometry."""

import math
from dataclasses import dataclass
from typing import Any

from scanner.inputs.conventions import Convention
from scanner.inputs.geometry import Centre, Geometry, OwnSize
from scanner.inputs.processor_classes import CLASSES, class_name

PREPROCESSOR, CONFIG = "preprocessor_config.json", "config.json"
_MAX_SIDE = 4096
_FILTERS = {"nearest": 0, "lanczos": 1, "bilinear": 2, "bicubic": 3, "box": 4, "hamming": 5}  # as Pillow numbers them
_ADVICE = "If the accuracy is low, give --mean, --std, --size and --resize."

Size = int | tuple[int, int]  # the shorter edge, or (height, width)


@dataclass(frozen=True)
class Preprocessor:
    convention: Convention
    geometry: Geometry
    size: tuple[int, int] | None
    notes: tuple[str, ...] = ()  # on what could not be followed


def from_timm(config: dict[str, Any]) -> Preprocessor | None:
    """timm resizes to the input size over `crop_pct`, then takes the centre. Before 0.8, its settings had no key."""
    timm = config.get("pretrained_cfg") or config.get("data_config") or (config if "architecture" in config else {})
    if "mean" not in timm:
        return None
    mean, std = _numbers(timm["mean"]), _numbers(timm["std"])
    if min(std) <= 0:
        raise ValueError("std must be positive")
    convention = Convention(CONFIG, tuple(mean), tuple(std))
    size = _size(timm.get("input_size"))
    if not isinstance(size, tuple):
        return Preprocessor(convention, Geometry(), None)
    larger = [side / (timm.get("crop_pct") or 0.875) for side in size]
    resample, mode = _FILTERS.get(timm.get("interpolation", ""), 3), timm.get("crop_mode") or "center"
    if mode == "squash" or (mode == "center" and size[0] == size[1]):
        return Preprocessor(convention, Geometry(_size(larger if mode == "squash" else larger[0]), resample), size)
    note = f"The crop that {CONFIG} asks for is only approximated. {_ADVICE}"
    return Preprocessor(convention, Geometry(None, resample, crop=mode == "center"), size, (note,))


def from_transformers(stated: dict[str, Any], model: dict[str, Any]) -> Preprocessor | None:
    """From the contents of preprocessor_config.json and of config.json."""
    config = {key: value for key, value in stated.items() if value is not None}
    title = config.get("image_processor_type") or config.get("feature_extractor_type")
    name = class_name(title, model.get("model_type"))
    if name == "timmwrapper" and (timm := from_timm(config) or from_timm(model)):
        return timm
    notes = []
    if name in CLASSES:
        config, by_edge = CLASSES[name].settings(config), CLASSES[name].by_edge
    else:
        what = f"the image processor {str(title)[:60]!r}, which is not known" if title else "no image processor"
        notes.append(f"{PREPROCESSOR} names {what}, so its settings were taken in their usual sense. {_ADVICE}")
        config = {"do_normalize": "image_mean" in config, "do_center_crop": "crop_size" in config} | config
        by_edge = config["do_center_crop"] or "crop_pct" in config
        name = "convnext" if config.get("crop_pct") and not config["do_center_crop"] else name
    if config.get("do_pad") or (isinstance(config.get("size"), dict) and config["size"].get("longest_edge")):
        notes.append(f"The padding or longest edge that {PREPROCESSOR} asks for was not applied. {_ADVICE}")
    return Preprocessor(_convention(config), *_geometry(name, config, by_edge), tuple(notes))


def _convention(config: dict[str, Any]) -> Convention:
    scale, offset = 255.0, 0
    if config.get("do_rescale", True):
        scale, offset = 255 * float(config.get("rescale_factor", 1 / 255)), bool(config.get("rescale_offset"))
    mean, std = [0.0], [1.0]
    if config["do_normalize"]:
        mean, std = _numbers(config.get("image_mean", 0.5)), _numbers(config.get("image_std", 0.5))
    if config.get("include_top"):  # EfficientNet's processor divides once more
        again = _numbers(config.get("image_std", 0.5))
        std = [value * value for value in again] if config["do_normalize"] else again
    if min(std) <= 0 or not 0 < scale < math.inf:
        raise ValueError("image_std and rescale_factor must be positive")
    return Convention(
        PREPROCESSOR,
        tuple((value + offset) / scale for value in mean),
        tuple(value / scale for value in std),
        bgr=bool(config.get("do_flip_channel_order", config.get("do_flip_channels"))),
    )


def _geometry(name: str, config: dict[str, Any], by_edge: bool) -> tuple[Geometry, tuple[int, int] | None]:
    """And the size that comes out, if that is fixed."""
    resample = int(_FILTERS.get(config.get("resample", ""), config.get("resample", 2)))
    if not 0 <= resample <= 5:
        raise ValueError(f"resample {resample}")
    resize = _size(config.get("size")) if config.get("do_resize", True) else None
    if resize and not by_edge and not isinstance(config["size"], dict):
        resize = _square(resize)
    crop = _size(config.get("crop_size")) if config["do_center_crop"] else None
    if resize is None:
        return (Geometry(OwnSize(), resample), _square(crop)) if crop else (Geometry(None, resample), None)
    if name == "perceiver" and crop:  # crops first, to the share that `size` is of `crop_size`
        height, width = (min(side / whole, 4) for side, whole in zip(_square(resize), _square(crop), strict=True))
        return Geometry(Centre(height, width), resample), _square(resize)
    size = _square(crop or resize)
    resize = _enlarged(name, resize, config)
    return Geometry(None if resize == size else resize, resample), size


def _enlarged(name: str, size: Size, config: dict[str, Any]) -> Size | None:
    """What a class resizes to when it is asked for `size`."""
    if name == "convnext" and isinstance(size, int):
        return _size(size / config["crop_pct"]) if size < 384 else (size, size)
    if name == "levit" and isinstance(size, int):
        return _size(256 / 224 * size)
    if name == "poolformer":
        height, width = (side / config["crop_pct"] for side in _square(size))
        return _size(height if height == width else [height, width])
    return size


def _square(size: Size) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size


def _numbers(value: Any) -> list[float]:
    numbers = [float(number) for number in (value if isinstance(value, list) else [value])]
    if len(numbers) not in (1, 3) or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{value} is not one or three numbers")
    return numbers


def _size(value: Any) -> Size | None:
    if value is None:
        return None
    if isinstance(value, dict):
        value = value.get("shortest_edge") or [value["height"], value["width"]]
    sides = [int(side) for side in (value if isinstance(value, list) else [value])]
    if not 0 < min(sides) <= max(sides) <= _MAX_SIDE:
        raise ValueError(f"size {value}")
    return sides[0] if len(sides) == 1 else (sides[-2], sides[-1])
