"""Arithmetic, logic, activations and casts."""

from collections.abc import Callable
from functools import reduce
from itertools import zip_longest

import torch
import torch.nn.functional as F
from torch import Tensor

from converters import limits, tensors
from converters.ops.table import TABLE, Operator, op, require, straight_through


def check_broadcast(*shapes: tuple[int, ...]) -> None:
    limits.check_shape(max(sizes) for sizes in zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1))


def _unary(function: Callable[[Tensor], Tensor]) -> Operator:
    return Operator(lambda x: function(x))


def _chained(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    def apply(*inputs: Tensor) -> Tensor:
        check_broadcast(*(x.shape for x in inputs))
        return reduce(function, inputs)

    return Operator(apply)


def _divide(a: Tensor, b: Tensor) -> Tensor:
    return a / b if a.is_floating_point() else torch.div(a, b, rounding_mode="trunc")


_UNARY: dict[str, Callable[[Tensor], Tensor]] = {
    "Abs": torch.abs,
    "Ceil": torch.ceil,
    "Cos": torch.cos,
    "Erf": torch.erf,
    "Exp": torch.exp,
    "Floor": torch.floor,
    "HardSwish": F.hardswish,
    "Identity": lambda x: x,
    "IsNaN": torch.isnan,
    "Log": torch.log,
    "Mish": F.mish,
    "Neg": torch.neg,
    "Not": torch.logical_not,
    "Reciprocal": torch.reciprocal,
    "Relu": torch.relu,
    "Round": lambda x: straight_through(x.round(), x),  # in-graph resizing rounds to 8 bits
    "Sigmoid": torch.sigmoid,
    "Sign": torch.sign,
    "Sin": torch.sin,
    "Softplus": F.softplus,
    "Softsign": F.softsign,
    "Sqrt": torch.sqrt,
    "Tanh": torch.tanh,
}
_CHAINED: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Add": torch.add,
    "And": torch.logical_and,
    "Div": _divide,
    "Equal": torch.eq,
    "Greater": torch.gt,
    "GreaterOrEqual": torch.ge,
    "Less": torch.lt,
    "LessOrEqual": torch.le,
    "Max": torch.maximum,
    "Min": torch.minimum,
    "Mul": torch.mul,
    "Or": torch.logical_or,
    "Pow": lambda a, b: torch.pow(a, b).to(a.dtype),
    "PRelu": lambda x, slope: torch.where(x < 0, x * slope, x),
    "Sub": torch.sub,
    "Sum": torch.add,
    "Xor": torch.logical_xor,
}
TABLE.update({name: _unary(function) for name, function in _UNARY.items()})
TABLE.update({name: _chained(function) for name, function in _CHAINED.items()})


@op("Mean")
def mean(*inputs: Tensor) -> Tensor:
    return TABLE["Sum"].function(*inputs) / len(inputs)


@op("Mod")
def mod(a: Tensor, b: Tensor, *, fmod: int = 0) -> Tensor:
    check_broadcast(a.shape, b.shape)
    return torch.fmod(a, b) if fmod else torch.remainder(a, b)


@op("Where")
def where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    check_broadcast(condition.shape, a.shape, b.shape)
    return torch.where(condition, a, b)


@op("Clip")
def clip(
    x: Tensor,
    low: Tensor | None = None,
    high: Tensor | None = None,
    *,
    min: float | None = None,
    max: float | None = None,
) -> Tensor:
    if low is not None or high is not None:
        check_broadcast(*(value.shape for value in (x, low, high) if value is not None))
        return torch.clamp(x, low, high)
    return x if min is None and max is None else torch.clamp(x, min, max)


@op("Cast")
def cast(x: Tensor, *, to: int, saturate: int = 1, round_mode: str = "up") -> Tensor:
    """Floats cast to 8 bits stay floats that hold whole numbers, and so keep their gradient."""
    dtype = tensors.dtype(to)
    if x.is_floating_point() and dtype in (torch.uint8, torch.int8):
        return straight_through(x.to(torch.int32).to(dtype).float(), x)
    return x.to(dtype)


@op("CastLike")
def cast_like(x: Tensor, like: Tensor, *, saturate: int = 1, round_mode: str = "up") -> Tensor:
    return x.to(like.dtype)


@op("Dropout", static=("ratio", "training_mode"))
def dropout(x: Tensor, *, ratio: float = 0.5, training_mode: bool = False, seed: int = 0) -> tuple[Tensor, Tensor]:
    require(not training_mode or ratio == 0, "training mode, whose output is random,")
    return x, torch.ones_like(x, dtype=torch.bool)


@op("LeakyRelu")
def leaky_relu(x: Tensor, *, alpha: float = 0.01) -> Tensor:
    return F.leaky_relu(x, alpha)


@op("ThresholdedRelu")
def thresholded_relu(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return F.threshold(x, alpha, 0.0)


@op("Elu")
def elu(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return F.elu(x, alpha)


@op("Celu")
def celu(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return F.celu(x, alpha)


@op("Selu")
def selu(x: Tensor, *, alpha: float = 1.6732632, gamma: float = 1.050701) -> Tensor:
    return gamma * F.elu(x, alpha)


@op("HardSigmoid")
def hard_sigmoid(x: Tensor, *, alpha: float = 0.2, beta: float = 0.5) -> Tensor:
    return F.hardtanh(alpha * x + beta, 0.0, 1.0)


@op("Gelu", "com.microsoft.Gelu")
def gelu(x: Tensor, *, approximate: str = "none") -> Tensor:
    return F.gelu(x, approximate=approximate)


@op("Swish")
def swish(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return F.silu(x) if alpha == 1 else x * torch.sigmoid(alpha * x)
