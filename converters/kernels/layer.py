"""A linear map with constant weights, and the activation after it."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from converters.kernels.activations import NONE, Activation, Fused
from converters.kernels.tape import Backward, Kernel


class LinearMap(Protocol):
    def forward(self, x: Tensor, activation: Fused = NONE) -> Tensor: ...

    def backward(self, gradient: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Layer(Kernel):
    """Never keeps its input, which only the weights' gradient would need."""

    linear: LinearMap
    activation: Activation | None = None  # one that oneDNN can apply

    def __call__(self, x: Tensor) -> Tensor:
        return self.linear.forward(x, self.activation.fused if self.activation else NONE)

    def differentiated(self, x: Tensor) -> tuple[Tensor, Backward]:
        if not self.activation:
            return self(x), lambda gradient: [self.linear.backward(gradient)]
        if self.activation.keeps_input:
            y, backward = self.activation.differentiated(self.linear.forward(x))
        else:
            y = self(x)
            backward = self.activation.backward_at(y)
        return y, lambda gradient: [self.linear.backward(*backward(gradient))]
