"""Operators that make, move and select values without changing them."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from converters import limits
from converters.errors import ModelError
from converters.ops.elementwise import check_broadcast
from converters.ops.table import op, require


@op("Constant")
def constant(**attributes: Any) -> Tensor:
    ((kind, value),) = attributes.items()
    if isinstance(value, ModelError):
        raise value
    require(kind in ("value", "value_float", "value_floats", "value_int", "value_ints"), kind)
    return torch.as_tensor(value, dtype=torch.int64 if "int" in kind else None)


@op("ConstantOfShape")
def constant_of_shape(shape: Tensor, *, value: Tensor | None = None) -> Tensor:
    limits.check_shape(shape.tolist())
    return (torch.zeros(()) if value is None else value.reshape(())).expand(shape.tolist())


@op("Range")
def arange(start: Tensor, limit: Tensor, delta: Tensor, *, stash_type: int = 1) -> Tensor:
    count = max(math.ceil((limit.item() - start.item()) / delta.item()), 0)
    limits.check_shape([count])
    return (start + torch.arange(count) * delta).to(start.dtype)


@op("Shape")
def shape_of(x: Tensor, *, start: int = 0, end: int | None = None) -> Tensor:
    return torch.tensor(x.shape[start:end], dtype=torch.int64)


@op("Size")
def size_of(x: Tensor) -> Tensor:
    return torch.tensor(x.numel())


@op("Reshape", static=("shape",))
def reshape(x: Tensor, *, shape: list[int], allowzero: int = 0) -> Tensor:
    return x.reshape([x.shape[i] if size == 0 and not allowzero else size for i, size in enumerate(shape)])


@op("Flatten")
def flatten(x: Tensor, *, axis: int = 1) -> Tensor:
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


@op("Squeeze", static=("axes",))
def squeeze(x: Tensor, *, axes: list[int] | None = None) -> Tensor:
    return x.squeeze() if axes is None else x.squeeze(axes)


@op("Unsqueeze", static=("axes",))
def unsqueeze(x: Tensor, *, axes: list[int] | int) -> Tensor:
    axes = [axes] if isinstance(axes, int) else axes
    for axis in sorted([axis % (x.ndim + len(axes)) for axis in axes]):
        x = x.unsqueeze(axis)
    return x


@op("Transpose")
def transpose(x: Tensor, *, perm: list[int] | None = None) -> Tensor:
    return x.permute(perm or list(range(x.ndim))[::-1])


@op("Concat")
def concat(*inputs: Tensor, axis: int) -> Tensor:
    limits.check_shape([sum(x.numel() for x in inputs)])
    return torch.cat(inputs, axis)


@op("Split", static=("split",))
def split(x: Tensor, *, outputs: int, axis: int = 0, split: list[int] | None = None, num_outputs: int = 0) -> Any:
    return torch.split(x, split or math.ceil(x.shape[axis] / outputs), axis)


@op("Slice", static=("starts", "ends", "axes", "steps"))
def slice_(
    x: Tensor, *, starts: list[int], ends: list[int], axes: list[int] | None = None, steps: list[int] | None = None
) -> Tensor:
    for axis, start, end, step in zip(
        axes or range(len(starts)), starts, ends, steps or [1] * len(starts), strict=True
    ):
        size = x.shape[axis]
        start, end, step = slice(max(start, -size), end, step).indices(size)
        if step < 0:
            x, start, end, step = x.flip(axis), size - 1 - start, size - 1 - end, -step
        x = x[(slice(None),) * (axis % x.ndim) + (slice(start, end, step),)]
    return x


@op("Expand", static=("shape",))
def expand(x: Tensor, *, shape: list[int]) -> Tensor:
    check_broadcast(x.shape, tuple(shape))
    return torch.broadcast_tensors(x, x.new_zeros(()).expand(shape))[0]


@op("Tile", static=("repeats",))
def tile(x: Tensor, *, repeats: list[int]) -> Tensor:
    limits.check_shape([*x.shape, *repeats])
    return x.repeat(repeats)


@op("Pad", static=("pads", "value", "axes"))
def pad(
    x: Tensor, *, pads: list[int], value: float | list[float] = 0, axes: list[int] | None = None, mode: str = "constant"
) -> Tensor:
    edges = [(0, 0)] * x.ndim
    for axis, before, after in zip(axes or range(x.ndim), pads, pads[len(pads) // 2 :], strict=False):
        edges[axis] = before, after
    limits.check_shape(size + sum(edge) for size, edge in zip(x.shape, edges, strict=True))
    if mode == "constant":
        fill = (value or [0])[0] if isinstance(value, list) else value
        return F.pad(x, [amount for edge in edges[::-1] for amount in edge], value=fill)
    require(mode in ("edge", "reflect", "wrap") and min(pads) >= 0, f"mode {mode!r} with pads {pads}")
    for axis, (before, after) in enumerate(edges):
        if before or after:
            last = x.shape[axis] - 1
            at = torch.arange(-before, last + 1 + after, device=x.device)
            if mode == "reflect":
                at = last - (at % max(2 * last, 1) - last).abs()
            x = x.index_select(axis, at.clamp(0, last) if mode == "edge" else at % (last + 1))
    return x


def _from_start(indices: Tensor, size: int) -> Tensor:
    return torch.where(indices < 0, indices + size, indices).long()


@op("Gather")
def gather(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    axis %= x.ndim
    shape = (*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :])
    limits.check_shape(shape)
    return x.index_select(axis, _from_start(indices, x.shape[axis]).flatten()).reshape(shape)


@op("GatherElements")
def gather_elements(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    return x.gather(axis, _from_start(indices, x.shape[axis]))


def _flat_index(indices: Tensor, sizes: tuple[int, ...]) -> Tensor:
    flat = torch.zeros_like(indices[..., 0]).long()
    for column, size in enumerate(sizes):
        flat = flat * size + _from_start(indices[..., column], size)
    return flat


@op("GatherND")
def gather_nd(x: Tensor, indices: Tensor, *, batch_dims: int = 0) -> Tensor:
    end = batch_dims + indices.shape[-1]
    flat, batches = _flat_index(indices, x.shape[batch_dims:end]), x.shape[:batch_dims]
    first = torch.arange(math.prod(batches), device=x.device) * math.prod(x.shape[batch_dims:end])
    return gather(x.flatten(0, end - 1), flat + first.reshape((*batches, *[1] * (flat.ndim - batch_dims))))


@op("ScatterND")
def scatter_nd(x: Tensor, indices: Tensor, updates: Tensor, *, reduction: str = "none") -> Tensor:
    require(reduction in ("none", "add"), f"reduction {reduction!r}")
    depth = indices.shape[-1]
    flat = _flat_index(indices, x.shape[:depth]).flatten()
    rows = x.flatten(0, depth - 1).index_put((flat,), updates.reshape(-1, *x.shape[depth:]), reduction == "add")
    return rows.reshape(x.shape)


@op("ScatterElements")
def scatter_elements(x: Tensor, indices: Tensor, updates: Tensor, *, axis: int = 0, reduction: str = "none") -> Tensor:
    require(reduction in ("none", "add"), f"reduction {reduction!r}")
    at = _from_start(indices, x.shape[axis])
    return x.scatter_add(axis, at, updates) if reduction == "add" else x.scatter(axis, at, updates)


@op("Trilu", static=("k",))
def trilu(x: Tensor, *, k: int = 0, upper: int = 1) -> Tensor:
    return x.triu(k) if upper else x.tril(k)


@op("DepthToSpace")
def depth_to_space(x: Tensor, *, blocksize: int, mode: str = "DCR") -> Tensor:
    if mode == "DCR":
        x = x.unflatten(1, (blocksize**2, -1)).transpose(1, 2).flatten(1, 2)
    return F.pixel_shuffle(x, blocksize)


@op("SpaceToDepth")
def space_to_depth(x: Tensor, *, blocksize: int, mode: str = "DCR") -> Tensor:
    y = F.pixel_unshuffle(x, blocksize)
    return y.unflatten(1, (-1, blocksize**2)).transpose(1, 2).flatten(1, 2) if mode == "DCR" else y


@op("ai.onnx.ml.Scaler")
def scaler(x: Tensor, *, offset: list[float], scale: list[float]) -> Tensor:
    return (x - x.new_tensor(offset)) * x.new_tensor(scale)


@op("ai.onnx.ml.ZipMap")
def zip_map(x: Tensor, **labels: Any) -> Tensor:
    """Only names the columns; classes here are always output indices."""
    return x
