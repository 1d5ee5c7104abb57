"""A published file -> ONNX, by its framework's own exporter. Each framework is imported only when it is needed."""

import shutil
from collections.abc import Callable
from pathlib import Path

from benchmarks.corpus.manifest import Format, Model
from benchmarks.corpus.tensorflow_exports import export_keras, export_tflite
from benchmarks.corpus.torch_exports import export_timm, export_ultralytics


def copy_onnx(source: Path, target: Path, model: Model) -> None:
    shutil.copyfile(source, target)


EXPORTERS: dict[Format, Callable[[Path, Path, Model], None]] = {
    "onnx": copy_onnx,
    "keras": export_keras,
    "tflite": export_tflite,
    "ultralytics": export_ultralytics,
    "timm": export_timm,
}
