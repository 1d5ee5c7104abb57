"""Operators that work along axes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from converters.ops.shapes import flatten
from converters.ops.table import TABLE, Operator, op, require

Reducer = Callable[[Tensor, list[int]], Tensor]


def _product(x: Tensor, axes: list[int]) -> Tensor:
    for axis in axes:
        x = x.prod(axis, keepdim=True)
    return x


def _reduction(reducer: Reducer) -> Operator:
    def apply(x: Tensor, *, axes: list[int] | None = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Tensor:
        if not axes and noop_with_empty_axes:
            return reducer(x.unsqueeze(0), [0]).squeeze(0).to(x.dtype)
        axes = axes or list(range(x.ndim))
        y = reducer(x, axes).to(x.dtype)
        return y if keepdims else y.squeeze(axes)

    return Operator(apply, static=("axes",))


_REDUCERS: dict[str, Reducer] = {
    "L1": lambda x, axes: x.abs().sum(axes, True),
    "L2": lambda x, axes: torch.linalg.vector_norm(x.float(), dim=axes, keepdim=True),
    "LogSum": lambda x, axes: x.sum(axes, True).log(),
    "LogSumExp": lambda x, axes: x.logsumexp(axes, True),
    "Max": lambda x, axes: x.amax(axes, True),
    "Mean": lambda x, axes: x.float().mean(axes, True),
    "Min": lambda x, axes: x.amin(axes, True),
    "Prod": _product,
    "Sum": lambda x, axes: x.sum(axes, True),
    "SumSquare": lambda x, axes: x.square().sum(axes, True),
}
TABLE.update({f"Reduce{name}": _reduction(reducer) for name, reducer in _REDUCERS.items()})


def _normaliser(function: Callable[[Tensor, int], Tensor]) -> Operator:
    def apply(x: Tensor, *, opset: int, axis: int | None = None) -> Tensor:
        if opset >= 13:
            return function(x, -1 if axis is None else axis)
        return function(flatten(x, axis=1 if axis is None else axis), 1).reshape(x.shape)

    return Operator(apply)


TABLE.update(Softmax=_normaliser(torch.softmax), LogSoftmax=_normaliser(torch.log_softmax))


@op("ArgMax")
def arg_max(x: Tensor, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Tensor:
    if select_last_index:
        return x.shape[axis] - 1 - x.flip(axis).argmax(axis, bool(keepdims))
    return x.argmax(axis, bool(keepdims))


@op("ArgMin")
def arg_min(x: Tensor, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Tensor:
    return arg_max(-x.double(), axis=axis, keepdims=keepdims, select_last_index=select_last_index)


@op("TopK", static=("k",))
def top_k(x: Tensor, *, k: int | list[int], axis: int = -1, largest: int = 1, sorted: int = 1) -> tuple[Tensor, Tensor]:
    count = k if isinstance(k, int) else math.prod(k)
    values, indices = x.sort(dim=axis, descending=bool(largest), stable=True)
    return values.narrow(axis, 0, count), indices.narrow(axis, 0, count)


@op("CumSum", static=("axis",))
def cum_sum(x: Tensor, *, axis: int, exclusive: int = 0, reverse: int = 0) -> Tensor:
    total = x.flip(axis).cumsum(axis).flip(axis) if reverse else x.cumsum(axis)
    return (total - x if exclusive else total).to(x.dtype)


@op("LpNormalization")
def lp_normalisation(x: Tensor, *, axis: int = -1, p: int = 2) -> Tensor:
    return torch.nn.functional.normalize(x, p, axis)


@op("ai.onnx.ml.Normalizer")
def normalizer(x: Tensor, *, norm: str = "MAX") -> Tensor:
    require(norm in ("L1", "L2"), f"norm {norm!r}")
    return lp_normalisation(x, p=int(norm[1]))
