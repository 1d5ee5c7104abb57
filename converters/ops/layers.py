"""Matrix products, normalisation and attention."""

import torch
import torch.nn.functional as F
from torch import Tensor

from converters import limits
from converters.ops.elementwise import check_broadcast
from converters.ops.table import op, require


@op("MatMul")
def mat_mul(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim > 1 and b.ndim > 1:
        check_broadcast((*a.shape[:-1], 1), (*b.shape[:-2], 1, b.shape[-1]))
    return a @ b


@op("Gemm")
def gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    alpha: float = 1,
    beta: float = 1,
    transA: int = 0,
    transB: int = 0,
) -> Tensor:
    require(a.ndim == b.ndim == 2, "a rank other than 2")
    y = mat_mul(a.T if transA else a, b.T if transB else b)
    y = y if alpha == 1 else alpha * y
    return y if c is None else torch.add(y, c.expand(y.shape), alpha=beta)


@op("Einsum")
def einsum(*inputs: Tensor, equation: str) -> Tensor:
    require(len(inputs) <= 3, "more than three operands")
    limits.check_shape(torch.einsum(equation, *(torch.empty(x.shape, device="meta") for x in inputs)).shape)
    return torch.einsum(equation, *inputs)


def per_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(x.shape[1], *[1] * (x.ndim - 2))


@op("BatchNormalization")
def batch_norm(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    *,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    spatial: int = 1,
    training_mode: int = 0,
) -> Tensor:
    require(not training_mode, "training mode")
    gain = scale / (variance + epsilon).sqrt()
    return x * per_channel(gain, x) + per_channel(bias - mean * gain, x)


@op("GroupNormalization")
def group_norm(
    x: Tensor, scale: Tensor, bias: Tensor, *, num_groups: int, epsilon: float = 1e-5, stash_type: int = 1
) -> Tensor:
    groups = x.reshape(x.shape[0], num_groups, -1)
    y = F.layer_norm(groups, groups.shape[-1:], eps=epsilon).reshape(x.shape)
    repeat = x.shape[1] // len(scale)  # opset 18 has one scale a group, later ones one a channel
    return y * per_channel(scale.repeat_interleave(repeat), x) + per_channel(bias.repeat_interleave(repeat), x)


@op("InstanceNormalization")
def instance_norm(x: Tensor, scale: Tensor, bias: Tensor, *, epsilon: float = 1e-5) -> Tensor:
    return group_norm(x, scale, bias, num_groups=x.shape[1], epsilon=epsilon)


@op("LayerNormalization")
def layer_norm(
    x: Tensor,
    scale: Tensor,
    bias: Tensor | None = None,
    *,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
    outputs: int = 1,
) -> tuple[Tensor, ...]:
    y = F.layer_norm(x, x.shape[axis:], eps=epsilon) * scale.expand(x.shape)
    y = y if bias is None else y + bias.expand(x.shape)
    if outputs == 1:
        return (y,)
    variance, mean = torch.var_mean(x, list(range(axis % x.ndim, x.ndim)), correction=0, keepdim=True)
    return y, mean, (variance + epsilon).rsqrt()


@op("RMSNormalization", "SimplifiedLayerNormalization")
def rms_norm(x: Tensor, scale: Tensor, *, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1) -> Tensor:
    power = x.square().mean(list(range(axis % x.ndim, x.ndim)), keepdim=True)
    return x * (power + epsilon).rsqrt() * scale.expand(x.shape)


@op("LRN")
def lrn(x: Tensor, *, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0) -> Tensor:
    limits.check_shape([x.shape[0], x.shape[1] + size, *x.shape[2:]])
    squares = F.pad(x.square().flatten(2).unsqueeze(1), (0, 0, (size - 1) // 2, size // 2))
    return x / (bias + alpha * F.avg_pool2d(squares, (size, 1), 1).reshape(x.shape)) ** beta


@op("Attention")
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None = None,
    *,
    scale: float | None = None,
    q_num_heads: int = 0,
    kv_num_heads: int = 0,
    is_causal: int = 0,
    softcap: float = 0.0,
    qk_matmul_output_mode: int = 0,
) -> Tensor:
    require(not is_causal and not softcap, "causal or capped attention")
    packed = q.ndim == 3
    if packed:
        q = q.unflatten(2, (q_num_heads, -1)).transpose(1, 2)
        k, v = (part.unflatten(2, (kv_num_heads, -1)).transpose(1, 2) for part in (k, v))
    require(q.shape[1] == k.shape[1], "grouped-query attention")
    scores = mat_mul(q, k.transpose(2, 3)) * (scale or q.shape[-1] ** -0.5)
    if mask is None:
        return _heads_out(mat_mul(scores.softmax(-1), v), packed)
    mask = mask.expand(scores.shape)
    scores = scores.masked_fill(~mask, -torch.inf) if mask.dtype == torch.bool else scores + mask
    return _heads_out(mat_mul(scores.softmax(-1).nan_to_num(), v), packed)  # a fully masked row gives zeros


def _heads_out(y: Tensor, packed: bool) -> Tensor:
    return y.transpose(1, 2).flatten(2) if packed else y
