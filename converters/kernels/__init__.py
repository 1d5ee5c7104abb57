"""Faster kernels for a CPU, which give only the first derivative, and only in the input.

They run inside `allowed()`, once they have given the plain program's values and gradient on the caller's own images.
The values are always float32, so a check of them against the file holds for all that a search sees.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import torch
from torch import Tensor

from converters.kernels.fusion import fuse
from converters.kernels.stages import Staged
from converters.program import Program

_ALLOWED = ContextVar("kernels allowed", default=False)
_BFLOAT16 = ContextVar("bfloat16 allowed", default=False)
_CHECKED = 2  # images
# The errors allowed: in the values as a share of the largest, and in the gradient as a share of its length.
_TOLERANCE = 2e-4, 0.05  # a rounding error can flip a ReLU, or pick another of two equal maxima
_QUANTISED_TOLERANCE = 0.15, 0.25  # or move a value by a whole level, which moves many more in the next layer


@contextmanager
def allowed(bfloat16: bool = False) -> Iterator[None]:
    """`bfloat16` lets gradients use that type, which pays only on a processor that multiplies it in hardware."""
    tokens = _ALLOWED.set(True), _BFLOAT16.set(bfloat16)
    try:
        yield
    finally:
        for token in tokens:
            token.var.reset(token)


class Accelerator:
    """Builds and checks a program's fused twin when that is first wanted."""

    def __init__(self, plain: Program) -> None:
        self._plain, self._tried = plain, False
        self.fused: Staged | None = None
        self._group = plain.shapes[plain.input][0]

    def __reduce__(self) -> tuple[type, tuple[Program]]:
        """Packed weights cannot be copied, so a copy starts again."""
        return Accelerator, (self._plain,)

    def takes(self, x: Tensor) -> bool:
        if not _ALLOWED.get() or x.device.type != "cpu" or x.dtype != torch.float32:
            return False
        if not self._tried:
            self._tried = True
            check = partial(_checked, self._plain, x[: max(self._group, _CHECKED)])
            self.fused = (check(torch.bfloat16) if _BFLOAT16.get() else None) or check(torch.float32)
        return self.fused is not None

    def run(self, x: Tensor) -> Tensor:
        assert self.fused
        return self.fused(x)


def _checked(plain: Program, x: Tensor, dtype: torch.dtype) -> Staged | None:
    try:
        fused = Staged(fuse(plain, dtype))
        values, gradient = _with_gradient(fused, x)
        plain_values, plain_gradient = _with_gradient(lambda x: plain.run(x)[0], x)
        with torch.no_grad():
            both = torch.stack([values, fused(x)])  # without a gradient, other kernels run
    except Exception:  # these operators are private to torch: a build may lack one, or a release change it
        return None
    quantised = any(step.op == "RoundTo" or "QuantizeLinear" in step.op for step in plain.steps)
    error, gradient_error = _QUANTISED_TOLERANCE if quantised else _TOLERANCE
    same_values = (both - plain_values).abs().max() <= error * plain_values.abs().max()
    same_gradient = (gradient - plain_gradient).norm() <= gradient_error * plain_gradient.norm()
    return fused if same_values and same_gradient else None


@torch.enable_grad()
def _with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    y = function(x)
    direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y.detach(), torch.autograd.grad(y, x, direction)[0]
