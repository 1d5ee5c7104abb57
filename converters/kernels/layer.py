"""A linear map with constant weights and the activation after it, as one step of autograd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

_aten = torch.ops.aten


@dataclass(frozen=True)
class Activation:
    """One that oneDNN applies as it writes a result. `name` and `scalars` are in its terms."""

    name: str = "none"
    scalars: tuple[float, ...] = ()
    smooth: Callable[[Tensor], Tensor] | None = None  # where the gradient needs the input, this runs separately

    def backward(self, gradient: Tensor, y: Tensor, in_place: bool) -> Tensor:
        kernel, arguments = {
            "relu": (_aten.threshold_backward, (0,)),
            "leaky_relu": (_aten.leaky_relu_backward, (*self.scalars, True)),
            "hardtanh": (_aten.hardtanh_backward, self.scalars),
        }[self.name]
        if in_place and gradient.stride() == y.stride():
            return kernel.grad_input(gradient, y, *arguments, grad_input=gradient)
        return kernel.grad_input(gradient, y, *arguments, grad_input=torch.empty_like(y))


NONE = Activation()


class LinearMap(Protocol):
    def forward(self, x: Tensor, activation: Activation) -> Tensor: ...

    def backward(self, gradient: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Layer:
    linear: LinearMap
    activation: Activation = NONE
    owns_gradient: bool = False  # nothing else holds the gradient that reaches it, so it may write there

    def __call__(self, x: Tensor) -> Tensor:
        if not (x.requires_grad and torch.is_grad_enabled()):
            return self.linear.forward(x, self.activation)
        if self.activation.smooth:
            return self.activation.smooth(_Differentiated.apply(x, Layer(self.linear)))
        return _Differentiated.apply(x, self)


class _Differentiated(torch.autograd.Function):
    """Keeps the activation's output at most, and never the input, which only the weights' gradient would need."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, layer: Layer) -> Tensor:
        ctx.layer = layer
        y = layer.linear.forward(x, layer.activation)
        if layer.activation is not NONE:
            ctx.save_for_backward(y)
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        layer = ctx.layer
        if layer.activation is not NONE:
            gradient = layer.activation.backward(gradient, *ctx.saved_tensors, layer.owns_gradient)
        return layer.linear.backward(gradient), None
