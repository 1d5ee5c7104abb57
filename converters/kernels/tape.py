"""Kernels that follow each other become one step of autograd. Inside it a gradient may be of any float type."""

import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from converters.program import Program, Step

Backward = Callable[[Tensor], Sequence[Tensor]]  # the output's gradient, which it may not write to -> the inputs'


class Kernel(ABC):
    """A step's function that brings its own gradient. It has one output, and holds any constants itself."""

    hidden = 0  # the elements, for one image, of a value inside it that is larger than its input and output

    @abstractmethod
    def __call__(self, *inputs: Any) -> Tensor: ...

    @abstractmethod
    def differentiated(self, *inputs: Any) -> tuple[Tensor, Backward]: ...


def taped(program: Program) -> Program:
    steps: list[Step] = []
    for kernels, group in itertools.groupby(program.steps, lambda step: isinstance(step.function, Kernel)):
        run = tuple(group)
        if not kernels:
            steps += run
            continue
        made, reads = [step.outputs[0] for step in run], Counter(name for step in run for name in step.inputs)
        inputs = tuple(name for name in reads if name not in made)
        outputs = tuple(name for name in made if program.uses[name] > reads[name])
        steps.append(Step(run[0].name, "Tape", _Tape(inputs, outputs, run), inputs, outputs))
    return replace(program, steps=tuple(steps))


@dataclass(frozen=True)
class _Tape:
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    steps: tuple[Step, ...]

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _Differentiated.apply(self, *inputs)

    def forward(self, inputs: Sequence[Tensor]) -> tuple[tuple[Tensor, ...], list[Backward]]:
        values, backwards = dict(zip(self.inputs, inputs, strict=True)), []
        for step, finished in zip(self.steps, self._finished, strict=True):
            assert isinstance(step.function, Kernel)
            values[step.outputs[0]], backward = step.function.differentiated(*[values[name] for name in step.inputs])
            backwards.append(backward)
            for name in finished:
                del values[name]
        return tuple(values[name] for name in self.outputs), backwards

    def backward(self, backwards: list[Backward], of_outputs: Sequence[Tensor]) -> list[Tensor]:
        gradients = dict(zip(self.outputs, of_outputs, strict=True))
        for step, backward in zip(self.steps[::-1], backwards[::-1], strict=True):
            for name, gradient in zip(step.inputs, backward(gradients.pop(step.outputs[0])), strict=True):
                gradients[name] = gradients[name] + gradient if name in gradients else gradient
        return [gradients[name] for name in self.inputs]

    @cached_property
    def _finished(self) -> list[set[str]]:
        """For each step, the values that nothing needs after it."""
        last = {name: step for step in self.steps for name in step.inputs if name not in self.outputs}
        return [{name for name in step.inputs if last.get(name) is step} for step in self.steps]


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tape: _Tape, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.tape = tape
        outputs, ctx.backwards = tape.forward(inputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.tape.backward(ctx.backwards, gradients)  # autograd casts them to the inputs' types
