"""What the model's input is: its layout, size and type."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from onnx import TensorProto

from converters import limits
from converters.errors import ModelError
from converters.graph import Graph

_TYPES: dict[int, str] = {
    TensorProto.FLOAT: "float32",
    TensorProto.FLOAT16: "float16",
    TensorProto.DOUBLE: "float64",
    TensorProto.UINT8: "uint8",
    TensorProto.INT8: "int8",
}
_CHANNELS = (3, 1)
_USUAL_SIZES = ((224, 224), (32, 32), (28, 28), (299, 299), (256, 256), (384, 384), (64, 64))
_ONLY = "Only image classifiers can be scanned."


@dataclass(frozen=True)
class Signature:
    name: str
    dtype: str
    layout: str  # NCHW, NHWC, NHW, or NF for flattened pixels
    batch: int | None  # None where the file takes any
    shape: tuple[int, ...]  # of one image, in the file's layout
    free_size: bool  # the file leaves height and width open

    @property
    def image(self) -> tuple[int, int, int] | None:
        """Channels, height and width; None for a flat input that is no square image."""
        if self.layout != "NF":
            sizes = dict(zip(self.layout[1:], self.shape, strict=True))
            return sizes.get("C", 1), sizes["H"], sizes["W"]
        sides = {channels: math.isqrt(self.shape[0] // channels) for channels in (1, 3)}
        return next(((c, side, side) for c, side in sides.items() if c * side * side == self.shape[0]), None)


def candidates(graph: Graph, size: tuple[int, int] | None) -> Iterator[Signature]:
    """The readings of the input that its declared shape allows, likeliest first."""
    if len(graph.inputs) != 1:
        names = ", ".join(repr(value.name) for value in graph.inputs[:5])
        raise ModelError(f"the model has {len(graph.inputs)} inputs ({names}), not one image. {_ONLY}")
    (value,) = graph.inputs
    if value.element_type not in _TYPES:
        raise ModelError(f"input {value.name!r} holds neither floats nor bytes, so it is text or a table. {_ONLY}")
    batch, *declared = value.shape or (None,) * 4
    found = False
    for layout in {1: ["NF"], 2: ["NHW"], 3: ["NCHW", "NHWC"]}.get(len(declared), []):
        fixed = dict(zip(layout[1:], declared, strict=True))
        if fixed.get("C") not in (None, *_CHANNELS) or fixed.get("F", 1) is None:
            continue
        free = layout != "NF" and None in (fixed["H"], fixed["W"])
        for channels in _CHANNELS if fixed.get("C", 1) is None else (1,):
            for height, width in (*([size] if size else []), *_USUAL_SIZES)[: None if free else 1]:
                guess = {"C": channels, "H": height, "W": width}
                shape = tuple(fixed[axis] or guess[axis] for axis in layout[1:])
                limits.check("the size of the input", (batch or 1) * math.prod(shape), limits.INPUT_ELEMENTS)
                found = True
                yield Signature(value.name, _TYPES[value.element_type], layout, batch, shape, free)
    if not found:
        raise ModelError(f"input {value.name!r} has shape {value.shape}, not a batch of grey or RGB images. {_ONLY}")
