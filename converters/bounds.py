"""Keep the gradient of pixels that lie on a bound.

Black and white pixels sit exactly on the bounds of a `Clip(0, 1)` at a model's input. torch gives them
no gradient or half of it, so a search would never move them. After the first layer with weights, a
value is hardly ever on a bound, and the faster kernels stay.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from converters.ops.table import straight_through
from converters.program import Program

_BOUNDED = {"Abs", "Clip", "LeakyRelu", "Max", "Min", "Relu"}  # each is the identity up to a bound
_WEIGHTED = ("Conv", "Gemm", "MatMul")  # parts of names, which the fused and quantised operators share
_SLACK = 1e-4  # a white pixel that was resized or normalised can be a rounding error past the bound


def open_at_input(program: Program) -> Program:
    pixels, steps = {program.input}, []
    for step in program.steps:
        variables = [name for name in step.inputs if name in program.shapes]
        if pixels.issuperset(variables) and not any(part in step.op for part in _WEIGHTED):
            pixels.update(step.outputs)
            if step.op in _BOUNDED and len(variables) == 1:
                function = partial(_inclusive, step.function, step.inputs.index(variables[0]))
                step = replace(step, op=f"Inclusive{step.op}", function=function)  # later passes leave it alone
        steps.append(step)
    return replace(program, steps=tuple(steps))


def _inclusive(function: Callable[..., Tensor], position: int, *inputs: Tensor, **attributes: Any) -> Tensor:
    """The same value, with the whole gradient wherever the function left its input as it was."""
    x, y = inputs[position], function(*inputs, **attributes)
    if not y.is_floating_point():
        return y
    unchanged = torch.isclose(x.detach(), y.detach(), rtol=_SLACK, atol=_SLACK)
    return torch.where(unchanged, straight_through(y, x), y)
