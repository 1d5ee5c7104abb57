"""ONNX operators in torch, one family a file. Importing a family adds it to the table."""

from converters.ops import (
    elementwise,
    fused,
    layers,
    quantised,
    recurrent,
    reductions,
    resampling,
    retired,
    shapes,
    windows,
)
from converters.ops.table import TABLE, Operator

__all__ = [
    "TABLE",
    "Operator",
    "elementwise",
    "fused",
    "layers",
    "quantised",
    "recurrent",
    "reductions",
    "resampling",
    "retired",
    "shapes",
    "windows",
]
