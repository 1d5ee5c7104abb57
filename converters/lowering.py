"""Graph -> program, by running the graph once.

Whatever does not depend on the pixels' values is computed now and becomes a constant: weights behind
Constant, Cast or DequantizeLinear nodes, all shape arithmetic, and the choice at an If.
"""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from converters import fallback, limits
from converters.element_types import mark_resizes
from converters.errors import LimitError, ModelError, first_line
from converters.graph import Graph, Node
from converters.ops import TABLE
from converters.program import Program, Step

_SHAPE_ONLY = {"Shape", "Size"}
_NEEDS_CONSTANTS = {"ConstantOfShape", "Range"}
_DETECTION = {"NonMaxSuppression", "RoiAlign"}
_STATIC_ELEMENTS = 4096


@torch.no_grad()
def lower(graph: Graph, example: Tensor) -> tuple[Program, dict[str, ModelError]]:
    """Return the program for every output that can be computed, and the reason for each that cannot."""
    name = graph.inputs[0].name if graph.inputs else ""
    run = _Run(graph, name, example)
    run.graph(mark_resizes(graph), {}, "")
    failures = {output: run.failure(output) for output in graph.outputs if output not in run.values}
    constants = {key: value for key, value in run.values.items() if key not in run.shapes}
    program = Program(name, (), tuple(run.steps), constants, run.shapes)
    return program.computing([output for output in graph.outputs if output not in failures]), failures


class _Run:
    def __init__(self, graph: Graph, name: str, example: Tensor) -> None:
        self.values = {name: example}
        self.shapes = {name: tuple(example.shape)}
        self.failures: dict[str, ModelError] = {}
        self.steps: list[Step] = []
        self.left = Counter([*graph.outputs, *(read for node in graph.nodes for read in node.reads())])
        weights = [*graph.constants.values(), *(node.attributes.get("value") for node in graph.nodes)]
        self.live = -2 * sum(value.numel() for value in weights if isinstance(value, Tensor))

    def failure(self, name: str) -> ModelError:
        return self.failures.get(name) or ModelError(f"nothing computes the value {name!r}. Export the model again.")

    def graph(self, graph: Graph, scope: dict[str, str], prefix: str) -> list[str]:
        """Run a graph or a branch. A branch's own values get a prefix, since siblings may share names."""
        own = [*graph.constants, *(name for node in graph.nodes for name in node.outputs if name)]
        scope = {**scope, **{name: prefix + name for name in own}}
        if prefix and any(scope[name] in self.left for name in own):
            raise ModelError("a value's name collides with one inside a branch")
        for name, value in graph.constants.items():
            if isinstance(value, Tensor):
                self.values[scope[name]] = value
            else:
                self.failures[scope[name]] = value
        for node in graph.nodes:
            inputs, outputs = (tuple(scope.get(name, name) for name in names) for names in (node.inputs, node.outputs))
            self.node(replace(node, inputs=inputs, outputs=outputs), scope)
            if not prefix:
                self.release(node)
        return [scope.get(name, name) for name in graph.outputs]

    def release(self, node: Node) -> None:
        for name in node.reads():
            self.left[name] -= 1
            if not self.left[name] and name in self.shapes and name in self.values:
                self.live -= self.values.pop(name).numel()

    def node(self, node: Node, scope: dict[str, str]) -> None:
        """A node that fails spoils only what depends on it: label outputs often use exotic operators."""
        missing = [name for name in node.inputs if name and name not in self.values]
        failure = self.failure(missing[0]) if missing else None
        if node.op in _DETECTION:
            raise ModelError(f"{node} belongs to an object detector. Only image classifiers can be scanned.")
        try:
            if not failure:
                self.branch(node, scope) if node.op == "If" else self.record(self.step(node))
        except LimitError as error:
            raise LimitError(f"{node}: {error}") from error
        except Exception as error:
            cause = str(error) if isinstance(error, ModelError) else f"it cannot be run ({first_line(error)})"
            failure = ModelError(f"{node}: {cause.rstrip('.')}. {_advice(node, cause)}")
        for name in node.outputs:
            if name and name not in self.values:
                self.failures[name] = failure or ModelError(f"{node}: its output {name!r} is not supported.")

    def branch(self, node: Node, scope: dict[str, str]) -> None:
        (condition,) = node.inputs
        sides = ["then_branch", "else_branch"]
        if condition not in self.shapes:
            sides = sides[:1] if self.values[condition].item() else sides[1:]
        results = [self.graph(node.attributes[side], scope, f"{node.outputs[0]}/{side}/") for side in sides]
        for output, *choices in zip(node.outputs, *results, strict=True):
            for name in choices:
                if name not in self.values:
                    raise self.failure(name)
            if len(choices) == 1:
                self.record(Step(node.name, "Identity", TABLE["Identity"].function, tuple(choices), (output,)))
            else:  # the pixels decide, so both branches run
                self.record(Step(node.name, "If", _choose, (condition, *choices), (output,)))

    def step(self, node: Node) -> Step:
        inputs = list(node.inputs)
        if node.op not in TABLE:
            given = {name: self.values[name] for name in inputs if name}
            variables = {name: value for name, value in given.items() if name in self.shapes}
            variables = variables or dict(list(given.items())[:1])
            constants = {name: value for name, value in given.items() if name not in variables}
            return Step(
                node.name, node.op, fallback.convert(node, constants, variables), tuple(variables), node.outputs
            )
        operator, attributes = TABLE[node.op], dict(node.attributes)
        if node.op in _NEEDS_CONSTANTS and self.shapes.keys() & inputs:
            raise ModelError("its size depends on the pixels, which is not supported")
        if operator.static:
            for keyword, name in zip(operator.static, inputs[1:], strict=False):
                if name in self.shapes:
                    raise ModelError(f"its {keyword!r} input depends on the pixels, which is not supported")
                if name:
                    limits.check(f"the length of {keyword!r}", self.values[name].numel(), _STATIC_ELEMENTS)
                    attributes[keyword] = self.values[name].tolist()
            del inputs[1:]
        while inputs and not inputs[-1]:
            inputs.pop()
        context = {"opset": node.opset, "outputs": len(node.outputs)}
        attributes.update({key: context[key] for key in _parameters(operator.function) & context.keys()})
        return Step(node.name, node.op, operator.function, tuple(inputs), node.outputs, attributes)

    def record(self, step: Step) -> None:
        results = step.run(self.values)
        self.live += sum(value.numel() for value in results.values())
        limits.check("the size of all computed tensors", self.live, limits.LIVE_ELEMENTS)
        self.values.update(results)
        variable = step.inputs[:1] if step.op == "CastLike" else step.inputs
        if step.op not in _SHAPE_ONLY and any(name in self.shapes for name in variable):
            self.shapes.update({name: tuple(value.shape) for name, value in results.items()})
            self.steps.append(step)


def _advice(node: Node, cause: str) -> str:
    if node.op in ("Loop", "Scan") or "Sequence" in node.op:
        return "Export the model by tracing it, with a fixed input size, so that its loops are unrolled."
    if node.op.startswith(("Random", "Bernoulli", "Multinomial")) or "training" in cause:
        return "Export the model in evaluation mode, without random steps."
    if node.op.startswith("ai.onnx.ml."):
        return "Trees, support vector machines and other classical models cannot be scanned."
    if "cannot be run" in cause:
        return "If the model needs a certain image size, give --size. Otherwise export it again."
    return "Export the plain classifier, without this step or with another opset."


def _choose(condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
    if then.shape != otherwise.shape:
        raise ModelError("branches of different shapes are not supported")
    return torch.where(condition.reshape(()), then, otherwise)


@cache
def _parameters(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters)
