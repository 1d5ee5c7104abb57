"""Quantised operators. Values are whole numbers held in floats; rounding passes the gradient straight through."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from converters import tensors
from converters.ops import reductions  # noqa: F401 (puts Softmax in the table)
from converters.ops.layers import gemm, mat_mul
from converters.ops.shapes import concat
from converters.ops.table import TABLE, Operator, op, require, straight_through
from converters.ops.windows import conv


def _along(parameter: Tensor, x: Tensor, axis: int) -> Tensor:
    """Shape a scale or zero point, one for the tensor or one for each slice along the axis."""
    if parameter.numel() == 1:
        return parameter.float().reshape(())
    return parameter.float().reshape(x.shape[axis], *[1] * (x.ndim - 1 - axis % x.ndim))


def _centred(x: Tensor, zero: Tensor | None, axis: int = 1) -> Tensor:
    return x.float() if zero is None else x.float() - _along(zero, x, axis)


def _rounded(x: Tensor, zero: Tensor | int, dtype: torch.dtype) -> Tensor:
    """Values that round into the range keep their gradient, also those that land exactly on its ends."""
    low, high = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    return straight_through((x.round() + zero).clamp(low, high), (x + zero).clamp(low - 0.5, high + 0.5))


@op("QuantizeLinear", "com.microsoft.QuantizeLinear")
def quantise(
    x: Tensor,
    scale: Tensor,
    zero: Tensor | None = None,
    *,
    axis: int = 1,
    saturate: int = 1,
    block_size: int = 0,
    output_dtype: int = 0,
    precision: int = 0,
) -> Tensor:
    require(not block_size, "blocked quantisation")
    if zero is None:
        return _rounded(x / _along(scale, x, axis), 0, tensors.dtype(output_dtype) if output_dtype else torch.uint8)
    dtype = torch.uint8 if zero.is_floating_point() else zero.dtype  # a computed zero point is always uint8
    return _rounded(x / _along(scale, x, axis), _along(zero, x, axis), dtype)


@op("DequantizeLinear", "com.microsoft.DequantizeLinear")
def dequantise(
    x: Tensor, scale: Tensor, zero: Tensor | None = None, *, axis: int = 1, block_size: int = 0, output_dtype: int = 0
) -> Tensor:
    require(not block_size, "blocked quantisation")
    return _centred(x, zero, axis) * _along(scale, x, axis)


@op("DynamicQuantizeLinear")
def dynamic_quantise(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The range is detached, or the gradient would pile up on the two extreme values."""
    low, high = x.detach().amin().clamp(max=0), x.detach().amax().clamp(min=0)
    scale = torch.where(high > low, (high - low) / 255, 1.0)
    zero = (-low / scale).clamp(0, 255).round()
    return _rounded(x / scale, zero, torch.uint8), scale, zero


@op("ConvInteger")
def conv_integer(
    x: Tensor, weight: Tensor, x_zero: Tensor | None = None, w_zero: Tensor | None = None, **attributes: Any
) -> Tensor:
    return conv(_centred(x, x_zero), _centred(weight, w_zero, 0), **attributes)


@op("MatMulInteger")
def mat_mul_integer(a: Tensor, b: Tensor, a_zero: Tensor | None = None, b_zero: Tensor | None = None) -> Tensor:
    return mat_mul(_centred(a, a_zero, -2), _centred(b, b_zero, -1))


@op("com.microsoft.MatMulIntegerToFloat")
def mat_mul_integer_to_float(
    a: Tensor,
    b: Tensor,
    a_scale: Tensor,
    b_scale: Tensor,
    a_zero: Tensor | None = None,
    b_zero: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    y = mat_mul(dequantise(a, a_scale, a_zero, axis=-2), dequantise(b, b_scale, b_zero, axis=-1))
    return y if bias is None else y + bias.expand(y.shape)


@op("com.microsoft.DynamicQuantizeMatMul")
def dynamic_mat_mul(
    x: Tensor, b: Tensor, b_scale: Tensor, b_zero: Tensor | None = None, bias: Tensor | None = None
) -> Tensor:
    a, a_scale, a_zero = dynamic_quantise(x)
    return mat_mul_integer_to_float(a, b, a_scale, b_scale, a_zero, b_zero, bias)


@op("QLinearConv", "com.microsoft.QLinearConv")
def q_conv(*inputs: Tensor, channels_last: int = 0, **attributes: Any) -> Tensor:
    x, x_scale, x_zero, weight, w_scale, w_zero, y_scale, y_zero, *bias = inputs
    y = conv_integer(x.movedim(-1, 1) if channels_last else x, weight, x_zero, w_zero, **attributes)
    y = y + _along(bias[0], y, 1) if bias else y
    y = quantise(y * _along(x_scale * w_scale, y, 1), y_scale, y_zero)
    return y.movedim(1, -1) if channels_last else y


@op("QLinearMatMul")
def q_mat_mul(*inputs: Tensor) -> Tensor:
    a, a_scale, a_zero, b, b_scale, b_zero, y_scale, y_zero = inputs
    return quantise(mat_mul_integer_to_float(a, b, a_scale, b_scale, a_zero, b_zero), y_scale, y_zero)


@op("com.microsoft.QGemm")
def q_gemm(*inputs: Any, alpha: float = 1, transA: int = 0, transB: int = 0) -> Tensor:
    a, a_scale, a_zero, b, b_scale, b_zero, bias, y_scale, y_zero = inputs + (None,) * (9 - len(inputs))
    a, b = _centred(a, a_zero), _centred(b, b_zero, 0 if transB else 1)
    y = gemm(a, b, None if bias is None else bias.float(), transA=transA, transB=transB)
    y = y * _along(alpha * a_scale * b_scale, y, 1)
    return y if y_scale is None else quantise(y, y_scale, y_zero)


def _dequantise_each(triples: tuple[Any, ...]) -> list[Tensor]:
    return [dequantise(*triples[start : start + 3]) for start in range(0, len(triples), 3)]


@op("com.microsoft.QLinearConcat")
def q_concat(y_scale: Tensor, y_zero: Tensor, *inputs: Tensor, axis: int) -> Tensor:
    return quantise(concat(*_dequantise_each(inputs), axis=axis), y_scale, y_zero)


def _q_linear(function: Callable[..., Tensor], operands: int) -> Operator:
    """The float operator between (value, scale, zero point) triples and the output's scale and zero point."""

    def apply(*inputs: Tensor, channels_last: int = 0, **attributes: Any) -> Tensor:
        values = [x.movedim(-1, 1) if channels_last else x for x in _dequantise_each(inputs[: 3 * operands])]
        y = quantise(function(*values, **attributes), *inputs[3 * operands :])
        return y.movedim(1, -1) if channels_last else y

    return Operator(apply)


for _name in ("Add", "Mul", "Sigmoid", "LeakyRelu", "Softmax", "AveragePool", "GlobalAveragePool"):
    TABLE[f"com.microsoft.QLinear{_name}"] = _q_linear(TABLE[_name].function, 2 if _name in ("Add", "Mul") else 1)
