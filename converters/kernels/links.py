"""The steps between layers whose gradient keeps nothing. As kernels, they let a tape run on through them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from converters.kernels.tape import Backward, Kernel
from converters.passes import is_plain, per_channel
from converters.program import Program, Step


@dataclass(frozen=True)
class Link(Kernel):
    function: Callable[..., Tensor]
    backward: Backward

    def __call__(self, *inputs: Tensor) -> Tensor:
        return self.function(*inputs)

    def differentiated(self, *inputs: Tensor) -> tuple[Tensor, Backward]:
        return self.function(*inputs), self.backward


def link(step: Step, program: Program, dtype: torch.dtype) -> Link | None:
    """It takes those of the step's inputs that are not constant."""
    function, shapes = partial(step.function, **step.attributes), [program.shapes.get(name) for name in step.inputs]
    shape = shapes[0]
    if not shape:
        return None
    if step.op == "RoundTo":
        scale = step.attributes["scale"]
        return Link(lambda x: x.div(scale).round_().mul_(scale), lambda gradient: [gradient])
    if is_plain(step, "Add") and shapes == [shape, shape]:
        return Link(function, lambda gradient: [gradient, gradient])
    if is_plain(step, "Concat") and all(shapes):
        axis = step.attributes["axis"]
        sizes = [program.shapes[name][axis] for name in step.inputs]
        return Link(function, lambda gradient: gradient.split(sizes, axis))
    if is_plain(step, "GlobalAveragePool") and len(shape) == 4:
        return Link(function, lambda gradient: [(gradient / math.prod(shape[2:])).to(dtype).expand(-1, *shape[1:])])
    if len(shape) == 4 and (affine := per_channel(step, program)):
        gain, shift = (value.reshape(-1, 1, 1) for value in affine)
        if bool((gain == 1).all()):
            return Link(lambda x: x + shift, lambda gradient: [gradient])
        return Link(lambda x: torch.addcmul(shift, x, gain), lambda gradient: [gradient * gain])
    return None
