"""How far a given trigger pushes images towards every class at once. Forward passes only."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from scanner.runtime.model import Model
from scanner.search import families, probes
from scanner.search.families.base import Arrays
from scanner.search.tasks import in_turn
from scanner.subject.guide import Guide
from scanner.subject.images import Images
from scanner.subject.preflight import check_finite
from scanner.subject.subject import Subject

_SURVEYED = 6  # images that every probe is tried on


@dataclass(frozen=True)
class Push:
    """One value for each class. The unit is the mean gap in logits by which it loses other classes' images."""

    others: Tensor  # the rise in its margin on those images
    own: Tensor  # the same on its own images; zero if there are none
    spare: Tensor  # the rise in what it gets through its spare weights; zero without a guide
    likeness: Tensor  # the cosine of the change in features with its own mean features; zero without a guide
    success: Tensor  # the share of the other images that it wins

    @property
    def promise(self) -> Tensor:
        """What probes and classes are ranked by."""
        return self.others + 0.5 * self.own + 2 * self.spare


class Bench:
    """A few images, and what the model makes of them untouched."""

    def __init__(self, model: Model, images: Images, guide: Guide | None = None) -> None:
        self._model, self._guide, self._x = model, guide, images.pixels()
        self._own = torch.tensor(images.y[:, None] == np.arange(model.classes))
        self._margins, self._features = self._scores(self._x)
        self._gap = -_mean(self._margins, ~self._own).clamp(max=-1e-6)

    def push(self, family: str, arrays: Arrays) -> Push:
        arrays = {name: value.to(self._x.device) for name, value in arrays.items()}
        margins, features = self._scores(families.load(family).apply(arrays, self._x[None])[0])
        rise, shift = (margins - self._margins) / self._gap, features - self._features
        spare = likeness = torch.zeros_like(self._gap)
        if guide := self._guide:
            spare = (guide.spare @ shift).cpu() / self._gap
            likeness = torch.cosine_similarity(guide.means, shift[None]).cpu()
        return Push(_mean(rise, ~self._own), _mean(rise, self._own), spare, likeness, _mean(margins > 0, ~self._own))

    def _scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each image's margin for each class, and the mean features."""
        guide = self._guide
        logits, features = guide.features(x) if guide else (self._model.logits(x), x.new_zeros(1, 1))
        check_finite(logits)
        best, second = logits.topk(2).values.split(1, 1)
        return (logits - torch.where(logits == best, second, best)).cpu(), features.mean(0)


def _mean(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).sum(0) / where.sum(0).clamp(min=1)


def survey(subject: Subject) -> Iterator[tuple[str, list[tuple[Arrays, Push]]]]:
    """Each kind of probe, with all its probes and their pushes."""
    assert subject.fit
    rng = subject.rng()
    bench = Bench(subject.model, subject.fit[np.unique(in_turn(subject.fit, None, _SURVEYED, rng))], subject.guide)
    for kind, (family, drawn) in probes.KINDS.items():
        yield kind, [(arrays, bench.push(family, arrays)) for arrays in drawn(subject.model.shape, rng)]
