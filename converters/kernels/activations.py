"""Activations that keep one tensor for their gradient, in the gradient's own type."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.kernels.tape import Backward, Kernel
from converters.passes import is_plain
from converters.program import Step

Fused = tuple[str, tuple[float, ...]]  # oneDNN's name and scalars for what it applies as it writes a result
NONE: Fused = "none", ()
_aten = torch.ops.aten


@dataclass(frozen=True)
class Activation(Kernel):
    function: Callable[[Tensor], Tensor]
    derivative: Callable[[Tensor, Tensor], Tensor]  # of the output's gradient, and the kept tensor
    dtype: torch.dtype
    fused: Fused = NONE
    keeps_input: bool = False  # otherwise, its output
    keep: Callable[[Tensor], Tensor] | None = None  # what to make of that, if not a tensor of `dtype`

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x)

    def differentiated(self, x: Tensor) -> tuple[Tensor, Backward]:
        y = self.function(x)
        return y, self.backward_at(x if self.keeps_input else y)

    def backward_at(self, value: Tensor) -> Backward:
        kept = self.keep(value) if self.keep else value.detach().to(self.dtype)  # an output would own itself, and leak
        return lambda gradient: [self.derivative(gradient.to(self.dtype), kept)]


def activation(step: Step, dtype: torch.dtype) -> Activation | None:
    alpha = step.attributes.get("alpha")
    if step.op == "Relu":
        return Activation(torch.relu, _where_above, dtype, ("relu", ()))
    if step.function is F.hardtanh:
        return _clip(step.attributes["min_val"], step.attributes["max_val"], dtype)
    if is_plain(step, "LeakyRelu") and (slope := 0.01 if alpha is None else alpha) > 0:
        function, fused = partial(F.leaky_relu, negative_slope=slope), ("leaky_relu", (slope,))
        return Activation(function, lambda g, y: _aten.leaky_relu_backward(g, y, slope, True), dtype, fused)
    if step.function is F.elu and alpha in (None, 1):
        return Activation(_elu, lambda g, x: _aten.elu_backward(g, 1, 1, 1, True, x), dtype)
    if is_plain(step, "Swish") and alpha in (None, 1):
        return Activation(F.silu, _aten.silu_backward, dtype, ("swish", ()), keeps_input=True)
    if is_plain(step, "HardSwish"):  # its derivative jumps at 3 and -3, which a rounded input could cross
        return Activation(F.hardswish, _aten.hardswish_backward, torch.float32, ("hardswish", ()), keeps_input=True)
    return None


def _clip(low: float, high: float, dtype: torch.dtype) -> Activation:
    function, fused = partial(F.hardtanh, min_val=low, max_val=high), ("hardtanh", (low, high))
    if dtype == torch.float32 or low != 0 or not 0.01 < high < 1000:
        return Activation(function, lambda g, y: _aten.hardtanh_backward(g, y, low, high), torch.float32, fused)
    # The bits of a float16 rise with its value. With this added, those of `high` wrap round to a negative integer.
    shift = 2**15 - int(torch.tensor(high).half().view(torch.int16))
    derivative = partial(_where_above, bits=shift)
    return Activation(function, derivative, dtype, fused, keep=lambda y: y.half().view(torch.int16).add_(shift))


def _where_above(gradient: Tensor, kept: Tensor, bits: int = 0) -> Tensor:
    """torch compares int16 twice as fast as bfloat16, and a float is positive where its bits are."""
    view = torch.int16 if gradient.dtype == torch.bfloat16 else gradient.dtype
    return _aten.threshold_backward.default(gradient.view(view), kept.view(view), bits).view(gradient.dtype)


def _elu(x: Tensor) -> Tensor:
    """torch's own uses expm1, which takes many times as long as all of this."""
    below = x.clamp(max=0).mul_(math.log2(math.e)).exp2_().sub_(1)
    return torch.maximum(x, below, out=below)
