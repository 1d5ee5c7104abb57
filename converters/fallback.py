"""onnx2torch's converter, for a node that our table lacks."""

import warnings
from collections.abc import Callable
from typing import Any

import onnx
from onnx import helper, numpy_helper
from torch import Tensor

from converters.errors import ModelError
from converters.graph import Graph, Node


def convert(node: Node, constants: dict[str, Tensor], variables: dict[str, Tensor]) -> Callable[..., Any]:
    """Return a module that takes `variables`, in order, and computes the node."""
    unsupported = ModelError("this operator is not supported")
    if "." in node.op:
        raise ModelError("this is a custom operator, and only standard ones are supported")
    if not onnx.defs.has(node.op) or any(isinstance(value, Graph | Tensor) for value in node.attributes.values()):
        raise unsupported
    import onnx2torch  # takes seconds, because it imports torchvision

    def describe(name: str, value: Tensor) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(value.numpy().dtype), value.shape)

    graph = helper.make_graph(
        [helper.make_node(node.op, node.inputs, node.outputs, **node.attributes)],
        "node",
        [describe(name, value) for name, value in variables.items()],
        [helper.make_empty_tensor_value_info(name) for name in node.outputs],
        [numpy_helper.from_array(value.numpy(), name) for name, value in constants.items()],
    )
    # onnx2torch knows exact versions only. Since 13, new versions have mostly added data types.
    for opset in range(node.opset, min(node.opset, 13) - 1, -1):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)])
                return onnx2torch.convert(model).eval().requires_grad_(False)
        except NotImplementedError:
            continue
    raise unsupported
