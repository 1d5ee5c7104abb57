"""The checked graph: protobuf is converted here, once, and goes no further."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from heapq import heappop, heappush
from pathlib import Path
from typing import Any

import onnx
import onnx.inliner
from onnx import AttributeProto
from torch import Tensor

from converters import external, limits, tensors
from converters.errors import ModelError, first_line


@dataclass(frozen=True)
class Node:
    name: str
    op: str  # with its domain in front, unless that is the default one
    inputs: tuple[str, ...]  # "" for an omitted input
    outputs: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    opset: int = 0

    def __str__(self) -> str:
        return f"node {self.name!r} ({self.op})"

    def reads(self) -> Iterator[str]:
        """Its inputs, and what its subgraphs take from the enclosing graph."""
        yield from filter(None, self.inputs)
        for value in self.attributes.values():
            if isinstance(value, Graph):
                own = {*value.constants, *(name for node in value.nodes for name in node.outputs)}
                used = [*(name for node in value.nodes for name in node.reads()), *value.outputs]
                yield from (name for name in used if name not in own)


@dataclass(frozen=True)
class Input:
    name: str
    element_type: int
    shape: tuple[int | None, ...] | None


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]  # in an order that can be run
    constants: dict[str, Tensor | ModelError]  # an unsupported tensor is an error only once it is needed
    inputs: tuple[Input, ...]
    outputs: tuple[str, ...]
    unread: tuple[Input, ...] = ()  # further inputs, on which no output depends

    def behind(self, names: Iterable[str]) -> list[Node]:
        """The nodes that these values are computed by, in order."""
        needed, nodes = set(names), []
        for node in reversed(self.nodes):
            if not needed.isdisjoint(filter(None, node.outputs)):
                needed.update(node.reads())
                nodes.append(node)
        return nodes[::-1]


def opsets(model: onnx.ModelProto) -> dict[str, int]:
    return {"" if entry.domain == "ai.onnx" else entry.domain: entry.version for entry in model.opset_import}


def from_proto(model: onnx.ModelProto, path: Path) -> Graph:
    stored = sum(tensors.elements(tensor) for tensor in external.tensors(model))
    limits.check("the size of the weights in bytes", 4 * stored, limits.STORED_BYTES)
    _check_expansion(model)
    if model.functions:
        try:
            model = onnx.inliner.inline_local_functions(model)
        except Exception as error:
            raise ModelError(f"its functions cannot be inlined ({first_line(error)}). Export it again.") from error
    return _without_unread_inputs(_graph(model.graph, opsets(model), path))


def _without_unread_inputs(graph: Graph) -> Graph:
    read = {*graph.outputs, *(name for node in graph.behind(graph.outputs) for name in node.reads())}
    used = tuple(value for value in graph.inputs if value.name in read)
    if not used:
        return graph
    return replace(graph, inputs=used, unread=tuple(value for value in graph.inputs if value.name not in read))


def _check_expansion(model: onnx.ModelProto) -> None:
    """Count the nodes that inlining would give, without inlining."""
    functions = {(f.domain, f.name, f.overload): f for f in model.functions}
    sizes: dict[tuple[str, str, str], int | None] = {}

    def call(key: tuple[str, str, str], depth: int) -> int:
        if key not in sizes:
            sizes[key] = None
            sizes[key] = count(functions[key].node, depth + 1)
        if (size := sizes[key]) is None:
            raise ModelError(f"function {key[1]!r} is recursive, which ONNX forbids. Export the model again.")
        return size

    def count(nodes: Iterable[onnx.NodeProto], depth: int) -> int:
        limits.check("the nesting of subgraphs and functions", depth, limits.NESTING)
        total = 0
        for node in nodes:
            key = (node.domain, node.op_type, node.overload)
            graphs = [g for a in node.attribute for g in ([a.g] if a.HasField("g") else a.graphs)]
            inner = 1 + sum(count(graph.node, depth + 1) for graph in graphs)
            total += inner * (call(key, depth) if key in functions else 1)
            limits.check("the number of nodes", total, limits.NODES)
        return total

    count(model.graph.node, 0)
    for key in functions:
        call(key, 0)


def _graph(graph: onnx.GraphProto, versions: dict[str, int], path: Path) -> Graph:
    if graph.sparse_initializer:
        raise ModelError("sparse weights are not supported. Export the model with dense ones.")
    constants = {tensor.name: _tensor(tensor, path) for tensor in graph.initializer}
    inputs = tuple(_input(value) for value in graph.input if value.name not in constants)
    nodes = [_node(node, versions, path) for node in graph.node]
    given = [*(tensor.name for tensor in graph.initializer), *(value.name for value in inputs)]
    return Graph(_in_order(nodes, given), constants, inputs, tuple(value.name for value in graph.output))


def _tensor(tensor: onnx.TensorProto, path: Path) -> Tensor | ModelError:
    try:
        tensors.dtype(tensor.data_type)
    except ModelError as error:
        return ModelError(f"tensor {tensor.name!r}: {error}. Export the model in float32 or 8-bit integers.")
    return tensors.read(tensor, path)


def _input(value: onnx.ValueInfoProto) -> Input:
    kind = value.type.tensor_type
    shape = tuple(dim.dim_value if dim.dim_value > 0 else None for dim in kind.shape.dim)
    return Input(value.name, kind.elem_type, shape if kind.HasField("shape") else None)


def _node(node: onnx.NodeProto, versions: dict[str, int], path: Path) -> Node:
    domain = "" if node.domain == "ai.onnx" else node.domain
    attributes: dict[str, Any] = {}
    for attribute in node.attribute:
        match attribute.type:
            case AttributeProto.TENSOR:
                attributes[attribute.name] = _tensor(attribute.t, path)
            case AttributeProto.GRAPH:
                attributes[attribute.name] = _graph(attribute.g, versions, path)
            case AttributeProto.STRING:
                attributes[attribute.name] = attribute.s.decode(errors="replace")
            case _:
                attributes[attribute.name] = onnx.helper.get_attribute_value(attribute)
    name = str(node.name or next(iter(node.output), ""))
    op = f"{domain}.{node.op_type}" if domain else str(node.op_type)
    return Node(name, op, tuple(node.input), tuple(node.output), attributes, versions.get(domain, 0))


def _in_order(nodes: list[Node], given: list[str]) -> tuple[Node, ...]:
    """Sort topologically, keeping the file's order where it is free."""
    written = [(name, index) for index, node in enumerate(nodes) for name in node.outputs if name]
    producer = dict(written)
    if len({*producer, *given}) != len(written) + len(given):
        raise ModelError("the graph defines one value twice, which ONNX forbids. Export the model again.")
    sorter = TopologicalSorter(
        {i: {producer[n] for n in node.reads() if n in producer} for i, node in enumerate(nodes)}
    )
    try:
        sorter.prepare()
    except CycleError as error:
        raise ModelError(f"the graph has a cycle through {nodes[error.args[1][0]]}. Export it again.") from error
    ready: list[int] = []
    order = []
    while sorter.is_active():
        for index in sorter.get_ready():
            heappush(ready, index)
        order.append(heappop(ready))
        sorter.done(order[-1])
    return tuple(nodes[index] for index in order)
