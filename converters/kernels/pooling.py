"""Max-pooling that keeps only the winners' places, and does not look for them without a gradient."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True)
class MaxPool:
    """Without padding."""

    kernel: list[int]
    strides: list[int]

    def __call__(self, x: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return _Differentiated.apply(x, self)
        for axis, kernel, stride in zip((2, 3), self.kernel, self.strides, strict=True):
            x = reduce(torch.maximum, x.unfold(axis, kernel, stride).unbind(-1))
        return x


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, pool: MaxPool) -> Tensor:
        y, places = F.max_pool2d(x, pool.kernel, pool.strides, return_indices=True)
        ctx.save_for_backward(places)
        ctx.pool, ctx.shape = pool, x.shape
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        like_input = torch.empty(ctx.shape, memory_format=torch.channels_last)  # only its shape and layout are read
        geometry = ctx.pool.kernel, ctx.pool.strides, [0, 0], [1, 1], False
        kernel = torch.ops.aten.max_pool2d_with_indices_backward.grad_input
        return kernel(gradient, like_input, *geometry, *ctx.saved_tensors, grad_input=like_input), None
