"""Operators that ONNX dropped early on. onnxruntime still runs them, and Core ML exports have them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from converters.ops.layers import per_channel
from converters.ops.table import op


@op("ImageScaler")
def image_scaler(x: Tensor, *, scale: float = 1, bias: Sequence[float] = ()) -> Tensor:
    return x * scale + per_channel(torch.tensor(bias, dtype=x.dtype, device=x.device), x) if bias else x * scale


@op("Affine")
def affine(x: Tensor, *, alpha: float = 1, beta: float = 0) -> Tensor:
    return alpha * x + beta


@op("Scale")
def scaled(x: Tensor, *, scale: float = 1) -> Tensor:
    return scale * x


@op("ScaledTanh")
def scaled_tanh(x: Tensor, *, alpha: float, beta: float) -> Tensor:
    return alpha * torch.tanh(beta * x)


@op("ParametricSoftplus")
def parametric_softplus(x: Tensor, *, alpha: float, beta: float) -> Tensor:
    return alpha * torch.nn.functional.softplus(beta * x)


@op("Crop")
def crop(x: Tensor, *, border: Sequence[int], scale: Sequence[int] = ()) -> Tensor:
    left, top, right, bottom = border
    height, width = scale or (x.shape[2] - top - bottom, x.shape[3] - left - right)
    return x[:, :, top : top + height, left : left + width]
