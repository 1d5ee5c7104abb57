"""Faster kernels for a CPU, which give only the first derivative, and only in the input.

They run inside `allowed()`, once they have given the plain program's values and gradient on the caller's own images.
The values are always float32, so a check of them against the file holds for all that a search sees.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import torch
from torch import Tensor

from converters.kernels.fusion import fuse
from converters.program import Program

_ALLOWED = ContextVar("kernels allowed", default=False)
_BFLOAT16 = ContextVar("bfloat16 allowed", default=False)
_CHECKED = 2  # images
# The errors allowed: in the values as a share of the largest, and in the gradient as a share of its length.
_TOLERANCE = 2e-4, 0.05  # a rounding error can flip a ReLU, or pick another of two equal maxima
_QUANTISED_TOLERANCE = 0.15, 0.25  # or move a value by a whole level, which moves many more in the next layer
_TENSOR_BYTES = 30 << 20  # glibc reuses blocks of up to 32 MB, and fetches fresh pages for each larger one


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
        self.fused: Program | None = None
        self._group = plain.shapes[plain.input][0]
        largest = max(math.prod(plain.shapes.get(name, ())) for name in (plain.input, *plain.producers))
        self._at_once = self._group * max(_TENSOR_BYTES // (4 * largest), 1)

    def __reduce__(self) -> tuple[type, tuple[Program]]:
        """Packed weights cannot be copied, so a copy starts again."""
        return Accelerator, (self._plain,)

    def takes(self, x: Tensor) -> bool:
        if not _ALLOWED.get() or x.device.type != "cpu" or x.dtype != torch.float32:
            return False
        if not self._tried:
            self._tried = True
            check = partial(_checked, self._plain, x[: max(self._group, _CHECKED)])
            self.fused = (check(bfloat16=True) if _BFLOAT16.get() else None) or check(bfloat16=False)
        return self.fused is not None

    def run(self, x: Tensor) -> Tensor:
        assert self.fused
        if len(x) <= self._at_once:
            return self.fused.run(x)[0]
        size = self._group * math.ceil(len(x) / self._group / math.ceil(len(x) / self._at_once))
        return torch.cat([self.fused.run(part)[0] for part in x.split(size)])


def _checked(plain: Program, x: Tensor, bfloat16: bool) -> Program | None:
    try:
        fused = fuse(plain, bfloat16)
        (values, gradient), (plain_values, plain_gradient) = (_with_gradient(each, x) for each in (fused, plain))
        with torch.no_grad():
            both = torch.stack([values, fused.run(x)[0]])  # without a gradient, other kernels run
    except Exception:  # these operators are private to torch: a build may lack one, or a release change it
        return None
    quantised = any(step.op == "RoundTo" or "QuantizeLinear" in step.op for step in plain.steps)
    error, gradient_error = _QUANTISED_TOLERANCE if quantised else _TOLERANCE
    same_values = (both - plain_values).abs().max() <= error * plain_values.abs().max()
    same_gradient = (gradient - plain_gradient).norm() <= gradient_error * plain_gradient.norm()
    return fused if same_values and same_gradient else None


@torch.enable_grad()
def _with_gradient(program: Program, x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    y = program.run(x)[0]
    direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y.detach(), torch.autograd.grad(y, x, direction)[0]
