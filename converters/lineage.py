"""Whether an output follows from given values, or has a way of its own to the pixels."""

import hashlib
from collections.abc import Collection
from functools import cached_property
from typing import Any

from torch import Tensor

from converters import tail
from converters.graph import Graph, Node
from converters.program import Program


def same_scores(program: Program, output: str) -> set[str]:
    """The output and the values before it that hold no more than it does: its logits, say, or its columns."""
    names, most = {output}, tail.size(program, output)
    for step in reversed(program.steps):
        if names.isdisjoint(step.outputs) or tail.is_product(step.op):
            continue
        sizes = {name: tail.size(program, name) for name in tail.variables(program, step)}
        whole = [name for name, size in sizes.items() if size >= most]
        if not whole and (step.op == "Concat" or len(sizes) == 1):
            names.update(sizes)
        elif len(whole) == 1 and sizes[whole[0]] == most:
            names.update(whole)
    return names


class Lineage:
    """Reads the graph and not the program, since a label output often uses operators that we cannot run."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def own_path(self, output: str, given: Collection[str]) -> list[Node]:
        """The nodes by which the pixels reach an output other than through `given`, or through a further layer."""
        known = {self._originals.get(name, name) for name in given}
        varying = {value.name for value in self._graph.inputs}
        apart, path = set(varying), []
        for node in self._graph.behind([output]):
            reads = set(node.reads())
            if node.op in ("Shape", "Size") or varying.isdisjoint(reads):
                continue
            varying.update(node.outputs)
            if tail.is_product(node.op) or not apart.isdisjoint(reads):
                apart.update(name for name in node.outputs if self._originals.get(name, name) not in known)
                path.append(node)
        return [node for node in path if not apart.isdisjoint(node.outputs)] if output in apart else []

    @cached_property
    def _originals(self) -> dict[str, str]:
        """For each value, the first that is computed in the same way. Tracing a network twice gives such copies."""
        first: dict[str, str] = {}
        originals = {name: first.setdefault(_key(value), name) for name, value in self._graph.constants.items()}
        for node in self._graph.nodes:
            inputs = [originals.get(name, name) for name in node.inputs]
            if node.op == "Identity" and len(inputs) == len(node.outputs) == 1:
                originals[node.outputs[0]] = inputs[0]
                continue
            attributes = {name: _key(value) for name, value in sorted(node.attributes.items())}
            for index, name in enumerate(node.outputs):
                originals[name] = first.setdefault(repr((node.op, inputs, attributes, index, len(node.outputs))), name)
        return originals


def _key(value: Any) -> str:
    if isinstance(value, Tensor):
        content = (value.float() if value.is_floating_point() else value).numpy().tobytes()
        return f"{value.dtype} {value.shape} {hashlib.sha256(content).hexdigest()}"
    return str(id(value)) if isinstance(value, Graph | Exception) else repr(value)
