"""What the model's input is: its layout, size and type."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from onnx import TensorProto

from converters import limits
from converters.errors import ModelError
from converters.graph import Graph, Input, Node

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
    layout: str  # NCHW, NHWC, NHW, or NF for flattened pixels, perhaps with spare axes of length 1
    batch: int | None  # None where the file takes any
    shape: tuple[int, ...]  # of one image, in the file's layout
    free_size: bool  # the file leaves height and width open
    unbatched: bool = False  # the file takes one image with no batch axis, which we add

    @property
    def image(self) -> tuple[int, int, int] | None:
        """Channels, height and width; None for a flat input that is no square image."""
        if self.layout != "NF":
            sizes = dict(zip(self.layout[1:], self.shape, strict=True))
            return sizes.get("C", 1), sizes["H"], sizes["W"]
        numbers = math.prod(self.shape)
        sides = {channels: math.isqrt(numbers // channels) for channels in (1, 3)}
        return next(((c, side, side) for c, side in sides.items() if c * side * side == numbers), None)


def candidates(graph: Graph, size: tuple[int, int] | None) -> Iterator[Signature]:
    """The readings of the input that its declared shape allows, likeliest first."""
    if len(graph.inputs) != 1:
        names = ", ".join(repr(value.name) for value in graph.inputs[:5])
        raise ModelError(f"the model has {len(graph.inputs)} inputs ({names}), not one image. {_ONLY}")
    (value,) = graph.inputs
    if value.element_type not in _TYPES:
        raise ModelError(f"input {value.name!r} holds neither floats nor bytes, so it is text or a table. {_ONLY}")
    shape = value.shape or (None,) * 4
    readings = [*_readings(value, shape[0], shape[1:], size)]
    if _may_lack_batch(shape):
        bare = [replace(reading, unbatched=True) for reading in _readings(value, 1, shape, size)]
        readings = [*readings, *bare] if len(shape) == 2 and shape[0] != shape[1] else [*bare, *readings]
    if not readings:
        raise ModelError(f"input {value.name!r} has shape {value.shape}, not a batch of grey or RGB images. {_ONLY}")
    for reading in readings:
        limits.check("the size of the input", (reading.batch or 1) * math.prod(reading.shape), limits.INPUT_ELEMENTS)
        yield reading


def with_batch_axis(graph: Graph) -> Graph:
    """The graph of an unbatched model, behind a step that takes a batch of one."""
    (value,) = graph.inputs
    outer = replace(value, name=f"{value.name}/batched")
    unwrap = Node(outer.name, "Squeeze", (outer.name,), (value.name,), {"axes": [0]})
    return replace(graph, nodes=(unwrap, *graph.nodes), inputs=(outer,))


def _may_lack_batch(shape: tuple[int | None, ...]) -> bool:
    """A first axis of length 1 can be read as the batch either way."""
    if shape[0] == 1 or len(shape) > 3:
        return False
    if len(shape) == 3:
        return shape[0] == 3 or (shape[2] in _CHANNELS and (shape[0] is None) == (shape[1] is None))
    return shape[0] is not None


def _readings(
    value: Input, batch: int | None, declared: tuple[int | None, ...], size: tuple[int, int] | None
) -> Iterator[Signature]:
    dtype = _TYPES[value.element_type]
    lengths = tuple(length for length in declared if length)
    if declared and lengths == declared and sum(length > 1 for length in lengths) <= 1:
        yield Signature(value.name, dtype, "NF", batch, lengths, False)
        return
    layouts = {2: ["NHW"], 3: ["NCHW", "NHWC"]}.get(len(declared), [])
    if len(declared) == 3 and declared[0] is None and declared[2] in _CHANNELS:
        layouts.reverse()
    for layout in layouts:
        fixed = dict(zip(layout[1:], declared, strict=True))
        if fixed.get("C") not in (None, *_CHANNELS):
            continue
        free = None in (fixed["H"], fixed["W"])
        for channels in _CHANNELS if fixed.get("C", 1) is None else (1,):
            for height, width in (*([size] if size else []), *_USUAL_SIZES)[: None if free else 1]:
                guess = {"C": channels, "H": height, "W": width}
                shape = tuple(fixed[axis] or guess[axis] for axis in layout[1:])
                yield Signature(value.name, dtype, layout, batch, shape, free)
