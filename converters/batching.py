"""Turn a program for the file's own batch into one for any number of such batches.

Each value holds the batches one after another along its first axis. A step that provably works slice by slice
along that axis stays as it is, and any other runs under `torch.vmap`. Either way, the batches are kept apart.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from converters.program import Program, Step

_BROADCASTING = {"Add", "Sub", "Mul", "Div", "Max", "Min", "Sum", "PRelu", "Clip", "Pow"}
_RESHAPES = {"Reshape", "Flatten", "Squeeze", "Unsqueeze"}
_QUANTISERS = {"QuantizeLinear", "DequantizeLinear"}
_SLICE_BY_SLICE = {
    *("Conv", "com.microsoft.FusedConv", "QLinearConv", "ImageScaler", "LRN"),
    *("BatchNormalization", "InstanceNormalization", "GroupNormalization"),
    *("MaxPool", "AveragePool", "GlobalAveragePool", "GlobalMaxPool", "Identity", "Cast", "Dropout"),
    *("Relu", "LeakyRelu", "Elu", "Selu", "Gelu", "Erf", "Sigmoid", "Tanh", "HardSigmoid", "HardSwish", "Swish"),
    *("Abs", "Exp", "Log", "Mish", "Neg", "Reciprocal", "RoundTo", "Softplus", "Sqrt"),
}


def widen(program: Program) -> Program:
    steps = []
    for step in program.steps:
        shape = program.shapes.get(step.outputs[0], ())
        if step.op in _RESHAPES and shape and all(shape):
            step = replace(step, function=_reshape_each, attributes={"shape": shape[1:]})
        elif not _works_slice_by_slice(step, program):
            mapped = Mapped(step.function, [program.shapes.get(name) for name in step.inputs])
            step = replace(step, op=f"Mapped{step.op}", function=mapped)  # later passes leave it alone
        steps.append(step)
    return replace(program, steps=tuple(steps))


class Mapped(nn.Module):
    """A function of one batch, applied to each. `shapes` are those of its inputs, with None for a constant."""

    def __init__(self, function: Callable[..., Any], shapes: list[tuple[int, ...] | None]) -> None:
        super().__init__()
        self.function, self.shapes = function, shapes

    def forward(self, *inputs: Tensor, **attributes: Any) -> list[Tensor | None]:
        given: list[bool] = []

        def one_batch(*values: Tensor) -> list[Tensor]:
            result = self.function(*values, **attributes)
            results = result if isinstance(result, tuple | list) else (result,)
            given.extend(y is not None for y in results)
            return [y for y in results if y is not None]

        batches = [x if shape is None else _apart(x, shape) for x, shape in zip(inputs, self.shapes, strict=True)]
        axes = tuple(None if shape is None else 0 for shape in self.shapes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # vmap loops over a rare operator
            results = iter(torch.vmap(one_batch, axes)(*batches))
        return [_together(next(results)) if is_given else None for is_given in given]


def _apart(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return x.unflatten(0, (-1, shape[0])) if _shares_first_axis(shape) else x


def _together(x: Tensor) -> Tensor:
    return x.flatten(0, 1) if _shares_first_axis(x.shape[1:]) else x


def _shares_first_axis(shape: tuple[int, ...]) -> bool:
    """A scalar or an empty value cannot show how many batches there are, and gets an axis for them."""
    return bool(shape) and all(shape)


def _reshape_each(x: Tensor, *, shape: tuple[int, ...]) -> Tensor:
    return x.reshape(-1, *shape)


def _works_slice_by_slice(step: Step, program: Program) -> bool:
    op, attributes = step.op.removeprefix("Inclusive"), step.attributes
    shapes = [program.shapes[name] for name in (*step.inputs, *step.outputs) if name in program.shapes]
    constants = [program.constants[name] for name in step.inputs if name in program.constants]
    if not all(map(_shares_first_axis, shapes)) or len({shape[0] for shape in shapes}) != 1:
        return False
    rank, same_rank = len(shapes[0]), len(set(map(len, shapes))) == 1
    spread = all(constant.ndim < rank or len(constant) == 1 for constant in constants)  # the same for every slice
    if op in _BROADCASTING:
        return same_rank and spread
    if op == "Concat":
        return not constants and attributes["axis"] % rank != 0
    if op == "MatMul" and rank > 2:
        return same_rank and spread
    if any(name in program.shapes for name in step.inputs[1:]):
        return False
    match op:
        case "Gemm" | "MatMul":
            same_bias = all(bias.ndim < 2 or len(bias) == 1 for bias in constants[1:])
            return rank == constants[0].ndim == 2 and not attributes.get("transA") and same_bias
        case "Transpose":
            return attributes.get("perm", [])[:1] == [0]
        case "Pad":
            return "axes" not in attributes and attributes["pads"][0] == attributes["pads"][rank] == 0
        case "ReduceMean" | "ReduceMax" | "ReduceSum" | "Slice":
            return all(axis % rank for axis in attributes.get("axes") or [0])
        case "Split":
            return attributes.get("axis", 0) % rank != 0
        case "Softmax" | "LogSoftmax" | "LayerNormalization":
            return attributes.get("axis", -1) % rank != 0 and spread
    if op in _QUANTISERS:
        return all(constant.numel() == 1 for constant in constants)
    return op in _SLICE_BY_SLICE
