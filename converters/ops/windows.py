"""Convolution and pooling."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from converters import limits
from converters.ops.shapes import pad
from converters.ops.table import op, require


@dataclass(frozen=True)
class Window:
    strides: list[int]
    dilations: list[int]
    before: list[int]
    after: list[int]
    overhang: list[int]  # how far the last window reaches past the padding, under ceil_mode


def window(
    x: Tensor,
    kernel: list[int],
    channels: int,
    *,
    strides: list[int] | None = None,
    dilations: list[int] | None = None,
    pads: list[int] | None = None,
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
) -> Window:
    rank = len(kernel)
    require(1 <= rank <= 3 and x.ndim == rank + 2, f"a kernel of {rank} axes on an input of {x.ndim}")
    strides, dilations, pads = strides or [1] * rank, dilations or [1] * rank, pads or [0] * (2 * rank)
    before, after, overhang, sizes = pads[:rank], pads[rank:], [], []
    for axis, (size, stride) in enumerate(zip(x.shape[2:], strides, strict=True)):
        reach = (kernel[axis] - 1) * dilations[axis] + 1
        if auto_pad.startswith("SAME"):
            total = max((math.ceil(size / stride) - 1) * stride + reach - size, 0)
            before[axis] = (total + (auto_pad == "SAME_LOWER")) // 2
            after[axis] = total - before[axis]
        room = size + before[axis] + after[axis] - reach
        last = math.ceil(room / stride) if ceil_mode else room // stride
        if ceil_mode and last * stride >= size + before[axis]:
            last -= 1  # a window may not start in the padding
        overhang.append(max(last * stride - room, 0))
        sizes.append(last + 1)
    limits.check_shape([x.shape[0], channels, *sizes])
    return Window(strides, dilations, before, after, overhang)


def _padded(x: Tensor, before: list[int], after: list[int], value: float = 0) -> Tensor:
    return pad(x, pads=[0, 0, *before, 0, 0, *after], value=value) if any(before + after) else x


@op("Conv")
def conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    group: int = 1,
    kernel_shape: list[int] | None = None,
    strides: list[int] | None = None,
    dilations: list[int] | None = None,
    pads: list[int] | None = None,
    auto_pad: str = "NOTSET",
) -> Tensor:
    kernel = list(weight.shape[2:])
    w = window(x, kernel, len(weight), strides=strides, dilations=dilations, pads=pads, auto_pad=auto_pad)
    padding = w.before
    if w.before != w.after:
        x, padding = _padded(x, w.before, w.after), [0] * len(kernel)
    return (F.conv1d, F.conv2d, F.conv3d)[len(kernel) - 1](x, weight, bias, w.strides, padding, w.dilations, group)


@op("MaxPool")
def max_pool(x: Tensor, *, kernel_shape: list[int], storage_order: int = 0, **geometry: Any) -> Tensor:
    w = window(x, kernel_shape, x.shape[1], **geometry)
    pool = (F.max_pool1d, F.max_pool2d, F.max_pool3d)[len(kernel_shape) - 1]
    after = [a + o for a, o in zip(w.after, w.overhang, strict=True)]
    if w.before == after and all(2 * p <= k for p, k in zip(after, kernel_shape, strict=True)):
        return pool(x.float(), kernel_shape, w.strides, after, w.dilations)
    return pool(_padded(x.float(), w.before, after, -math.inf), kernel_shape, w.strides, 0, w.dilations)


@op("AveragePool")
def average_pool(x: Tensor, *, kernel_shape: list[int], count_include_pad: int = 0, **geometry: Any) -> Tensor:
    w = window(x, kernel_shape, x.shape[1], **geometry)
    require(max(w.dilations) == 1, "dilation")
    pool = (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[len(kernel_shape) - 1]
    none = [0] * len(kernel_shape)

    def average(values: Tensor, padding: float) -> Tensor:
        return pool(_padded(_padded(values, w.before, w.after, padding), none, w.overhang), kernel_shape, w.strides)

    if not any(w.before + w.after + w.overhang):
        return average(x, 0)
    return average(x, 0) / average(torch.ones((1, 1, *x.shape[2:]), device=x.device), count_include_pad)


@op("GlobalAveragePool")
def global_average_pool(x: Tensor) -> Tensor:
    return x.mean(list(range(2, x.ndim)), keepdim=True)


@op("GlobalMaxPool")
def global_max_pool(x: Tensor) -> Tensor:
    return x.amax(list(range(2, x.ndim)), keepdim=True)
