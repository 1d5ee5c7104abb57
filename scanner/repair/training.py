"""Trainable weights as a function of pixels, and the steps that move them."""

import math

import torch
from torch import Tensor, nn

from converters.program import Step
from converters.trainable import Trainable, magnitude
from scanner.errors import Inconclusive
from scanner.repair.subspaces import Subspace

_LEAD = (1.0, 4.0)  # of the top logit over the second: beyond these, probabilities say little
_SWING = 800  # times the step, about how far one step may move the logits
_DEEP = 40  # tensors
_WATCHED = 4  # layers whose inputs count as features
_SHALLOW = 5  # layers, among which the weight decay of a deeper network is shared


class Learner(nn.Module):
    """Pixels in [0, 1] -> logits at a soft temperature. `x` are clean images, which set that."""

    def __init__(self, trainable: Trainable, adapter: nn.Module, x: Tensor) -> None:
        super().__init__()
        self.trainable, self.adapter, self.scale = trainable, adapter, 1.0
        self.to(x.device)
        with torch.no_grad():
            best, second = self(x).topk(2).values.T
            self._watched = self._spaced_layers(x[:1])
        lead = max(float((best - second).median()), 1e-6)
        self.scale = min(max(lead, _LEAD[0]), _LEAD[1]) / lead

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * self.trainable(self.adapter(x))

    def with_features(self, x: Tensor) -> list[Tensor]:
        """The logits, and then what a few layers read."""
        logits, features = self.trainable.trace(self.adapter(x), self._watched)
        return [self.scale * logits, *(each[: len(x)].float() for each in features)]

    def _spaced_layers(self, image: Tensor) -> list[Step]:
        """The last layer and some before it, of those whose input has one row for each image."""
        layers = self.trainable.layers[1:]
        for groups in (1, 2):
            rows = groups * (self.trainable.signature.batch or 1)
            _, values = self.trainable.trace(self.adapter(image.repeat(rows, 1, 1, 1)), layers)
            layers = [layer for layer, value in zip(layers, values, strict=True) if len(value) == rows]
        return layers[:: -math.ceil(len(layers) / _WATCHED)] if layers else []


class Optimiser:
    """Adam whose steps are a share of each filter's size, since folded batch norm leaves those far apart.

    Gradients, steps and decay all avoid a weight's subspace, if it has one.
    """

    def __init__(self, network: Learner, x: Tensor, subspaces: dict[str, Subspace]) -> None:
        self._weights = list(network.trainable.weights.values())
        self._subspaces = [subspaces.get(name) for name in network.trainable.weights]
        self._scales = [magnitude(weight) for weight in self._weights]
        self._decay = _SHALLOW / max(len(network.trainable.layers), _SHALLOW)
        if len(self._weights) >= _DEEP:
            self._calm(network, x)
        self._moves = [torch.zeros_like(weight) for weight in self._weights]  # what Adam takes for the weights
        self._adam = torch.optim.Adam(self._moves, betas=(0.8, 0.99), fused=x.device.type in ("cpu", "cuda"))

    def _calm(self, network: Learner, x: Tensor) -> None:
        """Take smaller steps in the tensors that would swing the logits."""
        best, second = (network(x) / network.scale).topk(2).values.T
        slopes = torch.autograd.grad((best - second).mean(), self._weights, materialize_grads=True)
        for scale, slope in zip(self._scales, slopes, strict=True):
            scale *= (_SWING / len(slopes) / (scale * slope).abs().sum()).clamp(max=1)

    @torch.no_grad()
    def step(self, share: float) -> None:
        """Use up the weights' gradients."""
        for weight, move, used in zip(self._weights, self._moves, self._subspaces, strict=True):
            if weight.grad is not None:
                move.grad = weight.grad.copy_(used.avoided(weight.grad, 0.5)) if used else weight.grad
                weight.grad = None
        self._adam.param_groups[0]["lr"] = share
        self._adam.step()
        self._adam.zero_grad()
        for weight, move, used, scale in zip(self._weights, self._moves, self._subspaces, self._scales, strict=True):
            weight.addcmul_(used.avoided(move, 0.5) if used else move, scale)
            move.zero_()

    @torch.no_grad()
    def shrink(self, share: float) -> None:
        """Wear away what clean images do not use."""
        for weight, used in zip(self._weights, self._subspaces, strict=True):
            if used:
                weight.sub_(used.avoided(weight), alpha=share * self._decay)

    def check_finite(self) -> None:
        if not all(weight.isfinite().all() for weight in self._weights):
            raise Inconclusive("training gave weights that are not finite. Export the model in float32, and try again.")
