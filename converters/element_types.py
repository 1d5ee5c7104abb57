"""Which values are 8-bit integers. They are held in floats to keep their gradient, so a tensor cannot tell."""

from dataclasses import replace

import torch
from onnx import TensorProto
from torch import Tensor

from converters.graph import Graph, Node

_EIGHT_BIT = {torch.uint8: TensorProto.UINT8, torch.int8: TensorProto.INT8}
_RESIZES = ("Resize", "Upsample")
_LAYOUT_CHANGES = ([0, 3, 1, 2], [0, 2, 3, 1])
# The input whose type an operator's first output has.
_TYPED_BY = {
    **dict.fromkeys(("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Tile"), 0),
    **dict.fromkeys(("Slice", "Gather", "GatherElements", "GatherND", "Split", "Concat", "Pad", *_RESIZES), 0),
    **dict.fromkeys(("DepthToSpace", "SpaceToDepth", "MaxPool", "ReduceMax", "ReduceMin"), 0),
    **dict.fromkeys(("Add", "Sub", "Mul", "Div", "Abs", "Relu", "Clip", "Min", "Max"), 0),
    **dict.fromkeys(("CastLike", "Where", "QLinearConcat"), 1),
    "QuantizeLinear": 2,
}


def mark_resizes(graph: Graph, outer: dict[str, int] | None = None) -> Graph:
    """Tell each resize what its rounding depends on: its `element_type` (0 if unknown) and `second_axis`.

    onnxruntime moves a change of layout from before a resize to after it, so its second axis may not be ours.
    """
    types = {**(outer or {}), **{value.name: value.element_type for value in graph.inputs}}
    types |= {name: _of_tensor(value) for name, value in graph.constants.items()}
    nodes = []
    second_axes: dict[str, int] = {}
    for node in graph.nodes:
        types |= dict.fromkeys(node.outputs if node.op == "Split" else node.outputs[:1], _of_output(node, types))
        marks: dict[str, object] = {
            name: mark_resizes(value, types) for name, value in node.attributes.items() if isinstance(value, Graph)
        }
        if node.op in _RESIZES:
            marks["element_type"] = _of_output(node, types)
        if node.op == "Resize" and node.inputs:
            marks["second_axis"] = second_axes.get(node.inputs[0], 1)
        if node.op == "Transpose" and node.attributes.get("perm") in _LAYOUT_CHANGES:
            second_axes |= dict.fromkeys(node.outputs, node.attributes["perm"].index(1))
        nodes.append(replace(node, attributes=node.attributes | marks) if marks else node)
    return replace(graph, nodes=tuple(nodes))


def _of_tensor(value: object) -> int:
    return _EIGHT_BIT.get(value.dtype, 0) if isinstance(value, Tensor) else 0


def _of_output(node: Node, types: dict[str, int]) -> int:
    op = node.op.removeprefix("com.microsoft.")
    place = _TYPED_BY.get(op, 0 if op.startswith("QLinear") else None)
    if place is not None and any(node.inputs[place : place + 1]):
        return types.get(node.inputs[place], 0)
    if op in ("QuantizeLinear", "DynamicQuantizeLinear"):
        return node.attributes.get("output_dtype") or TensorProto.UINT8
    return node.attributes.get("to", 0) if op == "Cast" else _of_tensor(node.attributes.get("value"))
