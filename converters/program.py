"""A graph lowered for one input shape: only the steps that depend on the pixels, and their constants."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Step:
    name: str
    op: str
    function: Callable[..., Any]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)

    def run(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        result = self.function(*(values[name] if name else None for name in self.inputs), **self.attributes)
        results = result if isinstance(result, tuple | list) else (result,)
        return {name: y for name, y in zip(self.outputs, results, strict=False) if name and y is not None}


@dataclass(frozen=True)
class Program:
    input: str
    outputs: tuple[str, ...]
    steps: tuple[Step, ...]
    constants: dict[str, Tensor]
    shapes: dict[str, tuple[int, ...]]  # of the values that depend on the input

    @cached_property
    def producers(self) -> dict[str, Step]:
        return {name: step for step in self.steps for name in step.outputs}

    @cached_property
    def readers(self) -> defaultdict[str, list[Step]]:
        readers = defaultdict(list)
        for step in self.steps:
            for name in step.inputs:
                readers[name].append(step)
        return readers

    @cached_property
    def uses(self) -> Counter[str]:
        return Counter([*self.outputs, *(name for step in self.steps for name in step.inputs)])

    def unused_name(self, name: str) -> str:
        while name in self.constants or name in self.shapes:
            name += "'"
        return name

    def only_source(self, step: Step) -> Step | None:
        """The step that makes this one's first input, if nothing else reads that."""
        return self.producers.get(step.inputs[0]) if self.uses[step.inputs[0]] == 1 else None

    def computing(self, outputs: Sequence[str]) -> "Program":
        """The part of the program that these values need."""
        needed, steps = set(outputs), []
        for step in reversed(self.steps):
            if needed.intersection(filter(None, step.outputs)):
                needed.update(step.inputs)
                steps.append(step)
        constants = {name: value for name, value in self.constants.items() if name in needed}
        return replace(self, outputs=tuple(outputs), steps=tuple(steps[::-1]), constants=constants)

    def run(self, x: Tensor, constants: Mapping[str, Tensor] | None = None) -> tuple[Tensor, ...]:
        values = {**(self.constants if constants is None else constants), self.input: x}
        left = self.uses.copy()
        for step in self.steps:
            values.update(step.run(values))
            for name in filter(None, step.inputs):
                left[name] -= 1
                if not left[name]:
                    del values[name]
        return tuple(values[name] for name in self.outputs)
