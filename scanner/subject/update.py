"""The change in the weights since a baseline, and how much of it one trigger explains.

Training on a trigger moves the weights along the gradient of its stamped images. Honest training moves them along that
of clean images, even where it happens to open a natural trigger.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from converters.classifier import Classifier
from converters.errors import ModelError
from converters.trainable import Trainable, magnitude
from scanner.subject.loading import Loaded

Gradient = list[Tensor]  # for each layer that has changed, in units of its filters' sizes


class Update:
    def __init__(self, network: Trainable, earlier: Trainable, adapter: nn.Module, loaded: Loaded) -> None:
        """It takes `network` over, and moves it halfway back: the gradient there is typical of the whole way."""
        self._network, self._adapter, self._loaded = network.to(loaded.device), adapter.to(loaded.device), loaded
        self._weights, self._scales, self._steps = [], [], []
        for weight, old in zip(network.weights.values(), earlier.weights.values(), strict=True):
            step = weight.detach() - old.detach().to(loaded.device)
            weight.data -= step / 2
            if weight.ndim > 1 and step.any():
                self._weights.append(weight)
                self._scales.append(magnitude(weight))
                self._steps.append(step / self._scales[-1])

    @torch.enable_grad()
    def gradient(self, x: Tensor, labels: Sequence[int], target: int) -> Gradient:
        """Of the target's lead over each image's own class."""
        head, batch = self._loaded.network.head, self._loaded.batch
        outputs, total = head.kept or range(head.classes), [torch.zeros_like(step) for step in self._steps]
        for first in range(0, len(x) if total else 0, batch):
            logits = self._network(self._adapter(x[first : first + batch]))
            own = [outputs[label] for label in labels[first : first + batch]]
            lead = logits[:, outputs[target]] - logits[range(len(own)), own]
            parts = torch.autograd.grad(lead.sum(), self._weights, materialize_grads=True)
            for layer, part, scale in zip(total, parts, self._scales, strict=True):
                layer += part * scale
            self._loaded.clock.tick(gradients=len(own))
        return total

    def alignment(self, stamped: Gradient, ordinary: Sequence[Gradient]) -> float:
        """The cosine of the change with what a trigger's gradient adds to ordinary ones, over layers by their share."""
        along = possible = 0.0
        for step, with_trigger, *without in zip(self._steps, stamped, *ordinary, strict=True):
            added = _beyond(with_trigger, without)
            along += float((added * step).sum())
            possible += float(added.norm() * step.norm())
        return along / possible if possible > 0 else 0.0


def _beyond(vector: Tensor, others: Sequence[Tensor]) -> Tensor:
    """What is left of a vector without its part in the span of the others."""
    for place, other in enumerate(others):
        new = _beyond(other, others[:place])
        vector = vector - new * (vector * new).sum() / new.square().sum().clamp(min=1e-30)
    return vector


def since(baseline: Classifier, loaded: Loaded, adapter: nn.Module) -> Update | None:
    """None unless both have float weights of the same shapes."""
    try:
        network, earlier = Trainable(loaded.classifier), Trainable(baseline)
    except ModelError:
        return None
    ours, theirs = ([weight.shape for weight in one.weights.values()] for one in (network, earlier))
    return Update(network, earlier, adapter, loaded) if ours == theirs else None
