"""Ultralytics and timm files -> ONNX. A pickle may name only the library classes that are listed here."""

import importlib
import os
import pickle
from pathlib import Path
from typing import Any

from benchmarks.corpus.errors import BuildError
from benchmarks.corpus.manifest import Model

OPSET = 17
ALLOWED = {
    "builtins": ["set"],
    "torch.nn.modules.activation": ["SiLU"],
    "torch.nn.modules.batchnorm": ["BatchNorm2d"],
    "torch.nn.modules.container": ["ModuleList", "Sequential"],
    "torch.nn.modules.conv": ["Conv2d"],
    "torch.nn.modules.dropout": ["Dropout"],
    "torch.nn.modules.linear": ["Identity", "Linear"],
    "torch.nn.modules.pooling": ["AdaptiveAvgPool2d"],
    "torchvision.transforms.functional": ["InterpolationMode"],
    "torchvision.transforms.transforms": ["CenterCrop", "Compose", "Normalize", "Resize", "ToTensor"],
    "ultralytics.data.augment": ["CenterCrop", "ToTensor"],
    "ultralytics.nn.modules": ["Bottleneck", "C2f", "Classify", "Conv"],  # where early versions kept them
    "ultralytics.nn.modules.block": [
        "A2C2f",
        "AAttn",
        "ABlock",
        "Attention",
        "Bottleneck",
        "C2PSA",
        "C2f",
        "C3k",
        "C3k2",
        "PSABlock",
    ],
    "ultralytics.nn.modules.conv": ["Conv"],
    "ultralytics.nn.modules.head": ["Classify"],
    "ultralytics.nn.tasks": ["ClassificationModel"],
    "ultralytics.utils.loss": ["v8ClassificationLoss"],
}


def export_ultralytics(source: Path, target: Path, model: Model) -> None:
    checkpoint = load_checkpoint(source)
    from ultralytics.engine.exporter import Exporter

    network = (checkpoint.get("ema") or checkpoint["model"]).float().eval()
    network.pt_path = str(source)
    network.task = "classify"
    network.args = {"data": None}
    settings = {
        "format": "onnx",
        "batch": 1,
        "imgsz": model.input_size,
        "opset": OPSET,
        "simplify": False,
        "device": "cpu",
    }
    Path(Exporter(overrides=settings)(model=network)).replace(target)


def load_checkpoint(source: Path) -> Any:
    import torch

    os.environ.update(YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_VERBOSE="false")
    allowed: list[Any] = []
    for module, names in ALLOWED.items():
        for name in names:
            allowed.append((getattr(importlib.import_module(module), name), f"{module}.{name}"))
    try:
        with torch.serialization.safe_globals(allowed):
            return torch.load(source, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise BuildError(f"the pickle needs more than the allowed classes: {error}") from error


def export_timm(source: Path, target: Path, model: Model) -> None:
    import timm
    import torch
    from safetensors.torch import load_file

    network = timm.create_model(model.repo.removeprefix("timm/"), pretrained=False).eval()
    network.load_state_dict(load_file(source))
    example = torch.zeros(1, model.channels, model.input_size, model.input_size)
    batch = {"input": {0: "batch"}}
    torch.onnx.export(
        network, (example,), target, input_names=["input"], dynamic_axes=batch, opset_version=OPSET, dynamo=False
    )
