"""The end of a program, from its last layers on: finding it, running it alone, and adding steps to it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from converters.ops import TABLE
from converters.program import Program, Step


def kind(step: Step) -> str:
    """The operator, without its domain."""
    return step.op.rpartition(".")[2]


def is_product(op: str) -> bool:
    """Whether an operator is a dense or convolutional layer, fused or quantised ones included."""
    return any(word in op for word in ("Gemm", "MatMul", "Conv"))


def variables(program: Program, step: Step) -> list[str]:
    return [name for name in step.inputs if name in program.shapes]


def size(program: Program, name: str) -> int:
    """The numbers in a value, for each image."""
    return math.prod(program.shapes[name]) // program.shapes[program.input][0]


def after_last_products(program: Program, value: str) -> tuple[list[Step], list[Step]]:
    """The products that the paths back from a value reach first, and the steps between them and the value."""
    wanted, products, between = {value}, list[Step](), list[Step]()
    for step in reversed(program.steps):
        if wanted.isdisjoint(step.outputs):
            continue
        if is_product(step.op):
            products.append(step)
        elif step.op != "DynamicQuantizeLinear":  # reached through its scale, which belongs to a product
            between.append(step)
            wanted.update(variables(program, step))
    return products[::-1], between[::-1]


def run_from(program: Program, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """These values, and every other that can be computed from them alone."""
    values = {**program.constants, **given}
    for step in program.steps:
        if all(name in values for name in step.inputs if name):
            values.update({name: y for name, y in step.run(values).items() if name not in given})
    return values


class Extension:
    """A program with more steps at its end."""

    def __init__(self, program: Program) -> None:
        self.program = replace(program, constants=dict(program.constants), shapes=dict(program.shapes))
        self._steps = list(program.steps)

    def add(self, op: str, inputs: Sequence[str], like: tuple[int, ...], **attributes: Any) -> str:
        """Return the name of the result, whose shape is `like`."""
        return self._append(op, TABLE[op].function, inputs, [like], attributes)[0]

    def repeat(self, step: Step, inputs: Sequence[str]) -> tuple[str, ...]:
        """The same step on other inputs."""
        shapes = [self.program.shapes.get(name, ()) for name in step.outputs]
        return self._append(step.op, step.function, inputs, shapes, step.attributes)

    def constant(self, value: Tensor) -> str:
        name = self._unused()
        self.program.constants[name] = value
        return name

    def computing(self, outputs: Sequence[str]) -> Program:
        return replace(self.program, steps=tuple(self._steps)).computing(outputs)

    def _append(
        self,
        op: str,
        function: Callable[..., Any],
        inputs: Sequence[str],
        shapes: Sequence[tuple[int, ...]],
        attributes: dict[str, Any],
    ) -> tuple[str, ...]:
        names = []
        for shape in shapes:
            names.append(self._unused())
            self.program.shapes[names[-1]] = shape
        self._steps.append(Step(names[0], op, function, tuple(inputs), tuple(names), attributes))
        return tuple(names)

    def _unused(self) -> str:
        return self.program.unused_name(f"added/{len(self.program.shapes) + len(self.program.constants)}")
