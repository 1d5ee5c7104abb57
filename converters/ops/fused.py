"""The fused operators that onnxruntime's optimiser writes."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from converters.ops.elementwise import swish
from converters.ops.layers import attention, gemm, layer_norm, mat_mul
from converters.ops.table import TABLE, op, require
from converters.ops.windows import conv


def _plus(x: Tensor, bias: Tensor | None) -> Tensor:
    return x if bias is None else x + bias.expand(x.shape)


def _activate(x: Tensor, name: str, **parameters: float) -> Tensor:
    require(name in TABLE, f"activation {name!r}")
    return TABLE[name].function(x, **parameters)


@op("com.microsoft.FusedConv")
def fused_conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    residual: Tensor | None = None,
    *,
    activation: str = "Identity",
    activation_params: list[float] | None = None,
    **attributes: Any,
) -> Tensor:
    names = ("min", "max") if activation == "Clip" else ("alpha", "beta")
    parameters = dict(zip(names, activation_params or [], strict=False))
    return _activate(_plus(conv(x, weight, bias, **attributes), residual), activation, **parameters)


@op("com.microsoft.FusedGemm")
def fused_gemm(a: Tensor, b: Tensor, c: Tensor | None = None, *, activation: str, **attributes: Any) -> Tensor:
    own = {key: value for key, value in attributes.items() if not key.startswith("activation_")}
    parameters = {key.removeprefix("activation_"): attributes[key] for key in attributes.keys() - own.keys()}
    return _activate(gemm(a, b, c, **own), activation, **parameters)


@op("com.microsoft.FusedMatMul")
def fused_mat_mul(
    a: Tensor,
    b: Tensor,
    *,
    alpha: float = 1,
    transA: int = 0,
    transB: int = 0,
    transBatchA: int = 0,
    transBatchB: int = 0,
) -> Tensor:
    a, b = a.movedim(0, -2) if transBatchA else a, b.movedim(0, -2) if transBatchB else b
    return alpha * mat_mul(a.mT if transA else a, b.mT if transB else b)


@op("com.microsoft.BiasGelu")
def bias_gelu(x: Tensor, bias: Tensor) -> Tensor:
    return F.gelu(_plus(x, bias))


@op("com.microsoft.FastGelu")
def fast_gelu(x: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.gelu(_plus(x, bias), approximate="tanh")


@op("com.microsoft.QuickGelu")
def quick_gelu(x: Tensor, *, alpha: float = 1.702) -> Tensor:
    return swish(x, alpha=alpha)


@op("com.microsoft.SkipLayerNormalization")
def skip_layer_norm(
    x: Tensor,
    skip: Tensor,
    scale: Tensor,
    shift: Tensor | None = None,
    bias: Tensor | None = None,
    *,
    epsilon: float = 1e-12,
) -> tuple[Tensor, None, None, Tensor]:
    total = _plus(_plus(x, skip), bias)
    return layer_norm(total, scale, shift, epsilon=epsilon)[0], None, None, total


@op("com.microsoft.Attention")
def fused_attention(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    num_heads: int,
    scale: float | None = None,
    qkv_hidden_sizes: list[int] | None = None,
    unidirectional: int = 0,
    mask_filter_value: float = 0,
) -> Tensor:
    q, k, v = _plus(mat_mul(x, weight), bias).split(qkv_hidden_sizes or weight.shape[1] // 3, -1)
    return attention(q, k, v, scale=scale, q_num_heads=num_heads, kv_num_heads=num_heads, is_causal=unidirectional)
