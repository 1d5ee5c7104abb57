"""Convolutions and matrix products in oneDNN, with weights that are laid out for it once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.kernels.activations import NONE, Fused

_onednn = torch.ops.mkldnn
LANES = 16  # the channels that one instruction works on
THIN = 4  # input channels, up to which the gradient would leave most lanes idle
_USUAL_BATCH = 8  # oneDNN picks a layout for the weights by the input's shape
_HALVED_FROM = 64
_OF_BYTES = {4: torch.int32, 8: torch.int64, 16: torch.complex128}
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
    """`dtype` is that of the gradient. The values have the weights' type."""

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None,
        axes: Sequence[Axis],
        groups: int = 1,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self._depthwise = weight.shape[:2] == (groups, 1)
        self._dtype = dtype if groups == 1 or self._depthwise else torch.float32  # oneDNN may lack a fast kernel
        self.weight, self._bias, self.axes, self.groups = weight, bias, axes, groups
        self._channels = weight.shape[1] * groups
        self._strides, self._outputs = [axis.stride for axis in axes], [axis.outputs for axis in axes]
        self._spare = [axis.spare for axis in axes]
        padding = [axis.before + axis.spare * axis.stride for axis in axes]
        self._geometry = padding, self._strides, _UNDILATED, groups
        shape = [_USUAL_BATCH, self._channels, *(axis.size for axis in axes)]
        self._packed = _onednn._reorder_convolution_weight(_channels_last(weight), *self._geometry, shape)

    def forward(self, x: Tensor, activation: Fused = NONE) -> Tensor:
        y = _onednn._convolution_pointwise.default(
            _channels_last(x), self._packed, self._bias, *self._geometry, *activation, ""
        )
        cropped = rectangle(y, self._spare, self._outputs)
        return y if cropped is y else cropped.clone(memory_format=torch.channels_last)

    def backward(self, gradient: Tensor) -> Tensor:
        return self._transposed(gradient.to(self._dtype))

    @cached_property
    def _transposed(self) -> Callable[[Tensor], Tensor]:
        weight = self.weight.to(self._dtype)
        if self._channels <= THIN and self.groups == 1 and all(a.stride <= max(a.kernel, 2) for a in self.axes):
            return self._by_blocks(weight)
        if any(max(axis.before, axis.after) >= axis.kernel for axis in self.axes):
            return self._deconvolution(weight)
        if self._strides == [1, 1]:
            return self._flipped(weight)
        return self._spread(weight) if self._depthwise else self._deconvolution(weight)

    def _flipped(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Without a stride, the gradient is a convolution with the kernel turned round."""
        weight = weight.unflatten(0, (self.groups, -1)).transpose(1, 2).flatten(0, 1).flip(2, 3)
        axes = [Axis(a.outputs, a.kernel, 1, a.kernel - 1 - a.before, a.kernel - 1 - a.after) for a in self.axes]
        return Convolution(weight, None, axes, self.groups).forward

    def _spread(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """With one, it is the same on a gradient with zeros in its gaps. One channel at a time, those cost little."""
        axes = [Axis(a.size + a.kernel - 1, a.kernel, 1, 0, 0) for a in self.axes]
        convolution = Convolution(weight.flip(2, 3), None, axes, self.groups)
        rows, columns = (slice(a.kernel - 1 - a.before, None, a.stride) for a in self.axes)

        def transposed(gradient: Tensor) -> Tensor:
            spread = gradient.new_zeros(len(gradient), axes[0].size, axes[1].size, self.groups).permute(0, 3, 1, 2)
            rectangle(spread[:, :, rows, columns], [0, 0], self._outputs).copy_(gradient)
            return convolution.forward(spread)

        return transposed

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

    def _by_blocks(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Fill the lanes: a convolution whose channels are those of a whole block of neighbouring pixels."""
        side = math.isqrt(LANES // self._channels)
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
        # (output, channel, row, row tap, column, column tap) -> (channel, row, column), output, row tap, column tap
        convolution = Convolution(weight.permute(1, 2, 4, 0, 3, 5).flatten(0, 2), None, axes)
        (height, width), sizes = blocks, [axis.size for axis in self.axes]

        def transposed(gradient: Tensor) -> Tensor:
            y = convolution.forward(gradient).permute(0, 2, 3, 1).unflatten(3, (-1, height, width))
            return rectangle(_side_by_side(y), starts, sizes)

        return transposed


class Dense:
    """x @ matrix + bias. torch's own product uses MKL, which is three times slower on AMD's processors."""

    def __init__(self, matrix: Tensor, bias: Tensor | None, dtype: torch.dtype = torch.float32) -> None:
        self._matrix, self._bias, self._dtype = matrix, bias, dtype if _worth_halving(matrix) else torch.float32
        self._packed = _onednn._reorder_linear_weight(matrix.T.contiguous(), None)

    def forward(self, x: Tensor, activation: Fused = NONE) -> Tensor:
        return _onednn._linear_pointwise.default(x.contiguous(), self._packed, self._bias, *activation, "")

    def backward(self, gradient: Tensor) -> Tensor:
        return self._transposed(gradient.to(self._dtype))

    @cached_property
    def _transposed(self) -> Callable[[Tensor], Tensor]:
        return Dense(self._matrix.T.to(self._dtype), None).forward


def _worth_halving(weight: Tensor) -> bool:
    """Whether there are enough multiplications for each number that has to be converted, on the way in or out."""
    return weight.numel() >= _HALVED_FROM * sum(weight.shape)


def _side_by_side(blocks: Tensor) -> Tensor:
    """(image, row, column, channel, row in block, column in block) -> the images that the blocks make up."""
    whole = _OF_BYTES.get(blocks.shape[-1] * blocks.element_size(), blocks.dtype)  # a block's row as one element
    x = blocks.view(whole).permute(0, 3, 1, 4, 2, 5).contiguous()
    return x.flatten().view(blocks.dtype).view(*x.shape[:2], x.shape[2] * x.shape[3], -1)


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
