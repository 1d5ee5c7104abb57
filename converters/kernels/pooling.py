"""Max-pooling that keeps only the winners' places, and does not look for them without a gradient."""

from dataclasses import dataclass
from functools import partial, reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.kernels.tape import Backward, Kernel


@dataclass(frozen=True)
class MaxPool(Kernel):
    """Without padding."""

    kernel: list[int]
    strides: list[int]

    def __call__(self, x: Tensor) -> Tensor:
        for axis, kernel, stride in zip((2, 3), self.kernel, self.strides, strict=True):
            x = reduce(torch.maximum, x.unfold(axis, kernel, stride).unbind(-1))
        return x

    def differentiated(self, x: Tensor) -> tuple[Tensor, Backward]:
        y, places = F.max_pool2d(x, self.kernel, self.strides, return_indices=True)
        return y, partial(self._backward, x.shape, places)

    def _backward(self, shape: torch.Size, places: Tensor, gradient: Tensor) -> list[Tensor]:
        """In float32, where torch takes less than half the time that it does in bfloat16."""
        like_input = torch.empty(shape, memory_format=torch.channels_last)  # only its shape and layout are read
        geometry = self.kernel, self.strides, [0, 0], [1, 1], False
        kernel = torch.ops.aten.max_pool2d_with_indices_backward.grad_input
        return [kernel(gradient.float(), like_input, *geometry, places, grad_input=like_input)]
