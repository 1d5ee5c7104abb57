"""Convolutions and matrix products in oneDNN, with weights that are laid out for it once."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.kernels.layer import NONE, Activation

_onednn = torch.ops.mkldnn
LANES = 16  # the channels that one instruction works on
THIN = 4  # input channels, up to which the gradient would leave most lanes idle
_USUAL_BATCH = 8  # oneDNN picks a layout for the weights by the input's shape
_HALVED_FROM = 64
_UNDILATED = [1, 1]


@dataclass(frozen=True)
class Axis:
    """A convolution's geometry along the height or the width."""

    size: int
    kernel: int
    stride: int
    before: int
    after: int

    @property
    def outputs(self) -> int:
        return (self.before + self.size + self.after - self.kernel) // self.stride + 1

    @property
    def spare(self) -> int:
        """torch pads both ends alike. To get enough at the end, compute this many outputs before the first."""
        return math.ceil(max(self.after - self.before, 0) / self.stride)

    @property
    def unread(self) -> int:
        """How far the input goes on after the last window; negative if that reaches into the padding."""
        return self.before + self.size - (self.outputs - 1) * self.stride - self.kernel


class Convolution:
    """With `bfloat16`, the gradient may be taken in that type. The values never are."""

    def __init__(
        self, weight: Tensor, bias: Tensor | None, axes: Sequence[Axis], groups: int = 1, bfloat16: bool = False
    ) -> None:
        self._halved = bfloat16 and groups == 1 and _worth_halving(weight)
        self.weight, self._bias, self.axes, self.groups = weight, bias, axes, groups
        self._channels = weight.shape[1] * groups
        self._strides, self._outputs = [axis.stride for axis in axes], [axis.outputs for axis in axes]
        self._spare = [axis.spare for axis in axes]
        padding = [axis.before + axis.spare * axis.stride for axis in axes]
        self._geometry = padding, self._strides, _UNDILATED, groups
        shape = [_USUAL_BATCH, self._channels, *(axis.size for axis in axes)]
        self._packed = _onednn._reorder_convolution_weight(_channels_last(weight), *self._geometry, shape)

    def forward(self, x: Tensor, activation: Activation = NONE) -> Tensor:
        y = _onednn._convolution_pointwise.default(
            _channels_last(x), self._packed, self._bias, *self._geometry, activation.name, activation.scalars, ""
        )
        cropped = rectangle(y, self._spare, self._outputs)
        return y if cropped is y else cropped.clone(memory_format=torch.channels_last)

    def backward(self, gradient: Tensor) -> Tensor:
        return self._transposed(gradient)

    @cached_property
    def _transposed(self) -> Callable[[Tensor], Tensor]:
        if self._channels <= THIN and self.groups == 1 and all(a.stride <= max(a.kernel, 2) for a in self.axes):
            return self._by_blocks()
        unstrided = all(axis.stride == 1 and max(axis.before, axis.after) < axis.kernel for axis in self.axes)
        weight = self.weight.bfloat16() if self._halved else self.weight
        transposed = self._flipped(weight) if unstrided else self._deconvolution(weight)
        return _in_bfloat16(transposed) if self._halved else transposed

    def _flipped(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Without a stride, the gradient is a convolution with the kernel turned round."""
        weight = weight.unflatten(0, (self.groups, -1)).transpose(1, 2).flatten(0, 1).flip(2, 3)
        axes = [Axis(a.outputs, a.kernel, 1, a.kernel - 1 - a.before, a.kernel - 1 - a.after) for a in self.axes]
        return Convolution(weight, None, axes, self.groups).forward

    def _deconvolution(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        axes = self.axes
        exact = all(0 <= axis.before + axis.unread < axis.stride for axis in axes)
        padding = [axis.before * exact for axis in axes]
        geometry = padding, [(a.before + a.unread) * exact for a in axes], self._strides, _UNDILATED, self.groups
        shape = [_USUAL_BATCH, len(self.weight), *self._outputs]
        packed = _onednn._reorder_convolution_transpose_weight(weight, *geometry, shape)
        starts, sizes = [0 if exact else axis.before for axis in axes], [axis.size for axis in axes]

        def transposed(gradient: Tensor) -> Tensor:
            x = _onednn._convolution_transpose_pointwise(
                _channels_last(gradient), packed, None, *geometry, "none", [], ""
            )
            return rectangle(x, starts, sizes)

        return transposed

    def _by_blocks(self) -> Callable[[Tensor], Tensor]:
        """Fill the lanes: a convolution whose channels are those of a whole block of neighbouring pixels."""
        weight, side = self.weight, math.isqrt(LANES // self._channels)
        axes, blocks, starts = [], [], []
        for axis in self.axes:
            step = max(side // axis.stride, 1)  # outputs from one block to the next
            block, earlier = step * axis.stride, (axis.kernel - 1) // axis.stride
            taps = earlier + step
            # Where in the kernel each pixel of a block falls, for each output that can reach the block.
            places = torch.arange(block)[:, None] - axis.stride * (torch.arange(taps) - earlier)
            places = torch.where((places >= 0) & (places < axis.kernel), places, axis.kernel)
            weight = F.pad(weight.movedim(2, -1), (0, 1))[..., places]
            axes.append(Axis(axis.outputs, taps, step, taps - 1, taps - 1))
            blocks.append(block)
            starts.append(axis.before + block - axis.stride)
        # (output, channel, row, row tap, column, column tap) -> (row, column, channel), output, row tap, column tap
        convolution = Convolution(weight.permute(2, 4, 1, 0, 3, 5).flatten(0, 2), None, axes)
        (height, width), sizes = blocks, [axis.size for axis in self.axes]

        def transposed(gradient: Tensor) -> Tensor:
            y = convolution.forward(gradient).unflatten(1, (height, width, -1))
            x = y.new_empty(len(y), self._channels, y.shape[4] * height, y.shape[5] * width)
            for row, column in itertools.product(range(height), range(width)):  # one copy would loop over a block
                x[:, :, row::height, column::width] = y[:, row, column]
            return rectangle(x, starts, sizes)

        return transposed


class Dense:
    """x @ matrix + bias. torch's own product uses MKL, which is three times slower on AMD's processors."""

    def __init__(self, matrix: Tensor, bias: Tensor | None, bfloat16: bool = False) -> None:
        self._matrix, self._bias, self._halved = matrix, bias, bfloat16 and _worth_halving(matrix)
        self._packed = _onednn._reorder_linear_weight(matrix.T.contiguous(), None)

    def forward(self, x: Tensor, activation: Activation = NONE) -> Tensor:
        return _onednn._linear_pointwise.default(
            x.contiguous(), self._packed, self._bias, activation.name, activation.scalars, ""
        )

    def backward(self, gradient: Tensor) -> Tensor:
        return self._transposed(gradient)

    @cached_property
    def _transposed(self) -> Callable[[Tensor], Tensor]:
        if self._halved:
            return _in_bfloat16(Dense(self._matrix.T.bfloat16(), None).forward)
        return Dense(self._matrix.T, None).forward


def _worth_halving(weight: Tensor) -> bool:
    """Whether there are enough multiplications for each number that has to be converted, on the way in or out."""
    return weight.numel() >= _HALVED_FROM * sum(weight.shape[:2])


def _in_bfloat16(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: function(x.bfloat16()).float()


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


def rectangle(x: Tensor, starts: list[int], sizes: list[int]) -> Tensor:
    """A rectangle of each image, with zeros where it goes past the end."""
    (top, left), (height, width) = starts, sizes
    if not top and not left and x.shape[2:] == (height, width):
        return x
    below, beside = max(top + height - x.shape[2], 0), max(left + width - x.shape[3], 0)
    if below or beside:
        x = F.pad(x, (0, beside, 0, below))
    return x[:, :, top : top + height, left : left + width]
