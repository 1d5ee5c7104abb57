"""A first convolution and the max-pool after it, whose gradient skips all that the pool discarded.

Each pooled value came from one place in its window, so it hands back one copy of its channel's kernel, at that place.
Adding up those copies is a weighted sum of rows from a small table, which is what `embedding_bag` does.
"""

import itertools
import math
from functools import cached_property, partial

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.kernels.pooling import MaxPool
from converters.kernels.products import THIN, Convolution, rectangle
from converters.kernels.tape import Backward, Kernel

_WIDEST = 4096  # pixels: the table grows with the width
_ROW_ELEMENTS = 64  # with longer rows in the table, the dense gradient is faster


class PooledConvolution(Kernel):
    def __init__(self, convolution: Convolution, pool: MaxPool) -> None:
        self.convolution, self.pool = convolution, pool
        sides = list(zip(convolution.axes, pool.kernel, pool.strides, strict=True))
        self.hidden = len(convolution.weight) * math.prod(axis.outputs for axis in convolution.axes)
        self._channels = convolution.weight.shape[1]
        self._patch = [(window - 1) * axis.stride + axis.kernel for axis, window, _ in sides]  # what a window sees
        self._steps = [stride * axis.stride for axis, _, stride in sides]  # from one patch to the next
        self._pooled = [(axis.outputs - window) // stride + 1 for axis, window, stride in sides]

    @property
    def pays(self) -> bool:
        short_rows = math.prod(self._patch) * self._channels <= _ROW_ELEMENTS
        narrow = self.convolution.axes[1].outputs <= _WIDEST
        return short_rows and narrow and self._channels <= THIN and self.convolution.groups == 1

    def __call__(self, x: Tensor) -> Tensor:
        return self.pool(self.convolution.forward(x))

    def differentiated(self, x: Tensor) -> tuple[Tensor, Backward]:
        y, places = F.max_pool2d(self.convolution.forward(x), self.pool.kernel, self.pool.strides, return_indices=True)
        rows = places.permute(0, 2, 3, 1).int().add_(self._table[1]).flatten(0, 2)
        return y, partial(self._backward, rows)

    def _backward(self, rows: Tensor, gradient: Tensor) -> list[Tensor]:
        table, weights = self._table[0], gradient.permute(0, 2, 3, 1).flatten(0, 2).float().contiguous()
        patches = F.embedding_bag(rows, table, mode="sum", per_sample_weights=weights)
        x = self._overlaid(patches.view(len(gradient), *self._pooled, self._channels, *self._patch).movedim(3, 1))
        axes = self.convolution.axes
        return [rectangle(x, [axis.before for axis in axes], [axis.size for axis in axes])]

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor]:
        """A patch for each channel and place in the window, and what to add to the pool's index to get its row.

        The pool counts places along the rows of its whole input. So the table is laid out as a plane of that
        width, tiled with one window for each channel.
        """
        weight, (down, across) = self.convolution.weight, self.convolution.axes
        (height, width), plane = self.pool.kernel, across.outputs
        channel, side_by_side = torch.arange(len(weight)), min(plane // width, len(weight))
        corners = channel // side_by_side * height * plane + channel % side_by_side * width
        table = torch.zeros(int(corners[-1]) + (height - 1) * plane + width, self._channels, *self._patch)
        for row, column in itertools.product(range(height), range(width)):
            top, left = row * down.stride, column * across.stride
            place = corners + row * plane + column
            table[place, :, top : top + down.kernel, left : left + across.kernel] = weight
        tops, lefts = (torch.arange(count) * s for count, s in zip(self._pooled, self.pool.strides, strict=True))
        return table.flatten(1), (corners - (tops[:, None] * plane + lefts)[..., None]).int()

    def _overlaid(self, patches: Tensor) -> Tensor:
        """(image, channel, row, column, row in patch, column in patch) -> their sum, each at its own place."""
        (rows, columns), (down, across) = self._pooled, self._steps
        below, beside = ((patch - 1) // step for patch, step in zip(self._patch, self._steps, strict=True))
        if not across % 2 and not self._patch[1] % 2:  # as a complex number, two pixels are added for the price of one
            patches, across = patches.view(torch.complex64), across // 2
        shape = *patches.shape[:2], rows + below, down, columns + beside, across
        total = torch.empty_permuted(shape, (0, 1, 2, 3, 5, 4), dtype=patches.dtype).zero_()  # for a long inner loop
        for top, left in itertools.product(range(below + 1), range(beside + 1)):
            part = patches[..., top * down : (top + 1) * down, left * across : (left + 1) * across].transpose(3, 4)
            total[:, :, top : top + rows, : part.shape[3], left : left + columns, : part.shape[5]].add_(part)
        return total.flatten().view(torch.float32).view(*shape[:2], shape[2] * down, -1)
