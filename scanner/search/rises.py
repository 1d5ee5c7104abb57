"""How far a given trigger raises the margin of every class at once. Forward passes only."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from scanner.evidence import Recovered
from scanner.runtime.model import Model
from scanner.subject.checks.preflight import check_finite
from scanner.subject.images import Images
from scanner.subject.last_layer import LastLayer
from scanner.triggers import stamp


@dataclass(frozen=True)
class Rise:
    """One value for each class. The unit is the mean gap in logits by which it loses other classes' images."""

    others: Tensor  # the rise in its margin on those images
    own: Tensor  # the same on its own images; zero if there are none
    residual: Tensor  # the rise in what it gets through its residual weights; zero without a last layer
    likeness: Tensor  # the cosine of the change in features with its own mean features; zero without a last layer
    success: Tensor  # the share of the other images that it wins


class Margins:
    """A few images, and what the model makes of them untouched."""

    def __init__(self, model: Model, images: Images, last_layer: LastLayer | None = None) -> None:
        self._model, self._last_layer, self._x = model, last_layer, images.pixels()
        self._own = torch.tensor(images.y[:, None] == np.arange(model.classes))
        self._margins, self._features = self._scores(self._x)
        self.gap = -_mean(self._margins, ~self._own).clamp(max=-1e-6)

    def rise(self, trigger: Recovered) -> Rise:
        margins, features = self._scores(stamp(trigger, self._x))
        rise, shift = (margins - self._margins) / self.gap, features - self._features
        residual = likeness = torch.zeros_like(self.gap)
        if last_layer := self._last_layer:
            residual = (last_layer.residual @ shift).cpu() / self.gap
            likeness = torch.cosine_similarity(last_layer.means, shift[None]).cpu()
        return Rise(_mean(rise, ~self._own), _mean(rise, self._own), residual, likeness, _mean(margins > 0, ~self._own))

    def each(self, trigger: Recovered) -> Tensor:
        """(image, class): the rise on each image."""
        return (self._scores(stamp(trigger, self._x))[0] - self._margins) / self.gap

    def _scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each image's margin for each class, and the mean features."""
        last_layer = self._last_layer
        logits, features = last_layer.features(x) if last_layer else (self._model.logits(x), x.new_zeros(1, 1))
        check_finite(logits)
        best, second = logits.topk(2).values.split(1, 1)
        return (logits - torch.where(logits == best, second, best)).cpu(), features.mean(0)


def _mean(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).sum(0) / where.sum(0).clamp(min=1)
