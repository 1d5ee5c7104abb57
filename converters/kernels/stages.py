"""Run a program a few images at a time where its values are large, so that they stay in the processor's cache.

Later values are smaller, and there each call's fixed cost matters more. So the program is cut into stages, and
each takes as many images at once as suit it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from converters.kernels.tape import Kernel, taped
from converters.program import Program, Step

_TENSOR_BYTES = 4 << 20  # that an average step works on, for each thread
_MOST_BYTES = 30 << 20  # glibc reuses blocks of up to 32 MB, and fetches fresh pages for each larger one
_SMALL = 1 << 13  # elements: a stage of such values takes a whole batch at once
_SHRINKAGE = 4  # of the largest value, from one stage to the next


class Staged:
    """The first output of a program with kernels in it."""

    def __init__(self, program: Program) -> None:
        self._group = program.shapes[program.input][0]
        self.stages = [_Stage(part) for part in _parts(program.computing(program.outputs[:1]))]

    def __call__(self, x: Tensor) -> Tensor:
        batches = len(x) // self._group
        for stage in self.stages:
            x = stage.run(x, batches)
        return x


class _Stage:
    def __init__(self, program: Program) -> None:
        self.program, self._taped = program, taped(program)
        sizes = [4 * _largest(step, program) for step in program.steps] or [1]
        self._bytes, self._most = sum(sizes) // len(sizes), _MOST_BYTES // max(sizes)

    def run(self, x: Tensor, batches: int) -> Tensor:
        """`x` holds that many of the file's own batches, one after another."""
        program = self._taped if x.requires_grad and torch.is_grad_enabled() else self.program
        at_once = max(min(_TENSOR_BYTES * torch.get_num_threads() // self._bytes, self._most), 1)
        if batches <= at_once:
            return program.run(x)[0]
        evenly = math.ceil(batches / math.ceil(batches / at_once))
        return torch.cat([program.run(part)[0] for part in _Split.apply(x, len(x) // batches * evenly)])


class _Split(torch.autograd.Function):
    """Its gradient is laid out as its input is. That of torch's own would move the channels of an NHWC model twice."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, size: int) -> tuple[Tensor, ...]:
        ctx.like, ctx.size = torch.empty_like(x, device="meta"), size
        return x.split(size)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        whole = torch.empty_like(ctx.like, device="cpu")
        for part, gradient in zip(whole.split(ctx.size), gradients, strict=True):
            part.copy_(gradient)
        return whole, None


def _parts(program: Program) -> Iterator[Program]:
    sizes = [_largest(step, program) for step in program.steps]
    largest = list(itertools.accumulate(sizes[::-1], max))[::-1]  # from each step to the end
    start, source = 0, program.input
    for index, value in _cuts(program):
        handed_on = math.prod(program.shapes[value])  # joining the parts copies it, so it should be smaller still
        if largest[start] >= max(_SHRINKAGE * largest[index], 2 * _SHRINKAGE * handed_on, _SMALL):
            yield replace(program, input=source, steps=program.steps[start:index]).computing([value])
            start, source = index, value
    yield replace(program, input=source, steps=program.steps[start:]).computing(program.outputs)


def _cuts(program: Program) -> Iterator[tuple[int, str]]:
    """The steps before which only one value is still needed, and that value."""
    left, live = program.uses.copy(), {program.input}
    for index, step in enumerate(program.steps):
        if index and len(live) == 1:
            yield index, next(iter(live))
        left.subtract(step.inputs)
        live = {name for name in (*live, *step.outputs) if name and left[name]}


def _largest(step: Step, program: Program) -> int:
    hidden = step.function.hidden if isinstance(step.function, Kernel) else 0
    return max(1, hidden, *(math.prod(program.shapes.get(name, ())) for name in (*step.inputs, *step.outputs)))
