"""The image processors that `transformers` has for classifiers: what each assumes where its config is silent."""

import re
from dataclasses import dataclass, field
from typing import Any

_HALVES = {"image_mean": 0.5, "image_std": 0.5}
_IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
_CLIP = {"image_mean": [0.48145466, 0.4578275, 0.40821073], "image_std": [0.26862954, 0.26130258, 0.27577711]}
_CROPPED = {"do_center_crop": True, "crop_size": 224}
_BILINEAR = {"resample": 2}
_USUAL = {"size": 224, "resample": 3, "do_normalize": True, "do_center_crop": False, **_HALVES}
# Settings that only the classes which have a default for them obey.
_SPECIAL = ("crop_pct", "include_top", "rescale_offset", "do_flip_channel_order", "do_flip_channels")


@dataclass(frozen=True)
class ProcessorClass:
    defaults: dict[str, Any] = field(default_factory=dict)
    by_edge: bool = False  # a `size` of one number is the shorter edge, not a square
    ignores: tuple[str, ...] = ()
    models: tuple[str, ...] = ()  # other model types that use it

    def settings(self, config: dict[str, Any]) -> dict[str, Any]:
        ignored = {*self.ignores, *(key for key in _SPECIAL if key not in self.defaults)}
        return _USUAL | self.defaults | {key: value for key, value in config.items() if key not in ignored}


CLASSES = {
    "beit": ProcessorClass({"crop_size": 224}, models=("data2vecvision",)),
    "bit": ProcessorClass(_CROPPED | _CLIP, by_edge=True, models=("dinov2", "focalnet", "hiera")),
    "clip": ProcessorClass(_CROPPED | _CLIP, by_edge=True, models=("metaclip2",)),
    "convnext": ProcessorClass(
        {"size": 384, "crop_pct": 0.875}, by_edge=True, models=("convnextv2", "cvt", "regnet", "resnet")
    ),
    "deit": ProcessorClass(_CROPPED | {"size": 256}),
    "efficientnet": ProcessorClass({"size": 346, "crop_size": 289, "include_top": True, "rescale_offset": False}),
    "levit": ProcessorClass(_CROPPED | _IMAGENET, by_edge=True),
    "mobilenetv1": ProcessorClass(_CROPPED | _BILINEAR | {"size": 256}, by_edge=True),
    "mobilenetv2": ProcessorClass(_CROPPED | _BILINEAR | {"size": 256}, by_edge=True),
    "mobilevit": ProcessorClass(
        _CROPPED | {"crop_size": 256, "do_normalize": False, "do_flip_channel_order": True},
        by_edge=True,
        ignores=("do_normalize",),
        models=("mobilevitv2",),
    ),
    "perceiver": ProcessorClass(_CROPPED | _IMAGENET | {"crop_size": 256}),
    "poolformer": ProcessorClass(_CROPPED | _IMAGENET | {"crop_pct": 0.9}, by_edge=True),
    "pvt": ProcessorClass(_IMAGENET, models=("pvtv2",)),
    "segformer": ProcessorClass(_IMAGENET | _BILINEAR | {"size": 512}, ignores=("do_center_crop",)),
    "siglip": ProcessorClass(by_edge=True, defaults={"size": [224, 224]}),
    "vit": ProcessorClass(_BILINEAR, models=("dinat", "ijepa", "swiftformer", "swin", "swinv2", "vitmsn")),
}


def class_name(stated: object, model_type: object) -> str:
    """The key in CLASSES of the processor that a config names, or else of the one that goes with its model."""
    if stated:
        return re.sub(r"(ImageProcessor(Fast|Pil)?|FeatureExtractor)$", "", str(stated)).lower()
    model = re.sub(r"[-_]", "", str(model_type))
    return next((name for name, kind in CLASSES.items() if model in kind.models), model)
