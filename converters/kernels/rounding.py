"""Rounding to a quantised model's levels, in three passes over one new tensor."""

from typing import Any

import torch
from torch import Tensor


def round_to(x: Tensor, *, scale: float) -> Tensor:
    return _StraightThrough.apply(x, scale)


class _StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, scale: float) -> Tensor:
        return x.div(scale).round_().mul_(scale)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None
