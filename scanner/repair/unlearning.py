"""Train a network to give stamped images the scores and the features that the original gives them unstamped."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from scanner.repair.searching import Lesson
from scanner.repair.subspaces import used_subspaces
from scanner.repair.training import Learner, Optimiser
from scanner.repair.variations import defacing, mixed, varied
from scanner.runtime.model import Model
from scanner.search.tasks import in_turn
from scanner.subject.images import Images
from scanner.triggers import stamp
from scanner.triggers.base import Rng

_CLEAN, _STAMPED = 6, 11  # images in each step
_GIVEN, _FOUND = 3, (2, 6)  # of those stamped: with the user's triggers, and the fewest and most with found ones
BATCH = _CLEAN + _STAMPED
_STEP = 0.04  # as a share of a filter's size
_LABEL = 0.2  # the share of an image's wanted probabilities that its label gives, beside the original's
_CLEAN_WEIGHT, _DRIFT = 2.0, 4.0  # factors on the loss of a clean image, and on that of the features
_RISE = 0.4  # the loss for each unit of logit that a trigger adds to another class
_BEND = 3.0  # the loss above which a stamped image counts by its logarithm. A few huge ones would flatten the network
_HARDEST = 8.0  # the divergence above which a found trigger is faded: it then paints the target rather than triggers it
_BALANCE = 2.5  # the divergence of stamped images over that of clean ones, at which the vigour holds still
_VIGOUR = (0.5, 2.5)
_AHEAD = 6  # steps whose images the original scores at once, and between two decays
_SURVEYED = 192  # images, for the subspaces


@dataclass(frozen=True)
class _Clean:
    x: Tensor
    wanted: Tensor  # probabilities
    features: list[Tensor]  # the original's


class Unlearning:
    def __init__(self, network: Learner, original: Learner, model: Model, images: Images, rng: Rng) -> None:
        """`model` has the clock, and the size of a batch that fits in memory."""
        self._network, self._original, self._model, self._images, self._rng = network, original, model, images, rng
        x = images.pixels(in_turn(images, None, 32, rng))
        self._spreads = [each.var(0).mean().clamp(min=1e-12) for each in self._scored(x)[1:]]
        surveyed = network.adapter(self._draw(_SURVEYED)[0]).split(min(32, model.batch))
        subspaces = used_subspaces(network.trainable, list(surveyed), rng)
        self._optimiser = Optimiser(network, x[: min(_CLEAN, model.batch)], subspaces)
        self._clean, self._deface = self._clean_batches(), defacing(model.shape, rng)
        self._vigour, self._divergences = 1.0, np.zeros(2)  # of clean and of stamped images, lately
        self.given: list[Lesson] = []
        self.found: list[Lesson] = []
        self.ready_made: list[Lesson] = []
        self.suspicion = 0.0  # how far the likeliest target stands out, in standard deviations

    def train(self, paces: np.ndarray, decay: float = 0, force: float = 1) -> None:
        """One step for each pace, a factor on its size and decay. A `force` under 1 puts accuracy first."""
        for some in np.split(paces, range(_AHEAD, len(paces), _AHEAD)):
            self._optimiser.shrink(self._vigour * decay * some.sum())
            for pace in some.tolist():
                self._adapt(self._step(next(self._clean), force * min(self._vigour, 1)))
                self._optimiser.step(pace * _STEP * (self._vigour if force == 1 else min(self._vigour, 1)))
        self._optimiser.check_finite()

    def _adapt(self, divergences: np.ndarray) -> None:
        """Press harder while triggers move the scores far more than the repair itself does, and else less hard."""
        latest = divergences[:_CLEAN].mean(), divergences[_CLEAN:].clip(max=5).mean()
        self._divergences += 0.1 * (latest - self._divergences)
        clean, stamped = self._divergences
        excess = np.clip(np.log(stamped / clean / _BALANCE), -1, 1)
        self._vigour = float(np.clip(self._vigour * np.exp(0.02 * excess), *_VIGOUR))

    def _step(self, clean: _Clean, force: float) -> np.ndarray:
        """Leaves the gradient in the weights, and returns each image's divergence."""
        rng, classes = self._rng, clean.wanted.argmax(1).cpu().numpy()
        lessons = list(self._choose())
        sources = [*range(_CLEAN), *rng.permutation(_CLEAN)[: _STAMPED - len(lessons)].tolist()]
        images = [clean.x, *(self._deface(clean.x[row : row + 1]) for row in sources[_CLEAN:])]
        taught = []
        for lesson in lessons:
            if len(rows := np.flatnonzero(lesson.targets[classes] != classes)):
                taught.append((lesson, len(sources)))
                sources.append(int(rng.choice(rows)))
                x, trigger = clean.x[sources[-1:]], lesson.triggers[rng.integers(len(lesson.triggers))]
                images.append(x.lerp(stamp(trigger, x), lesson.opacity))
        logits = self._backward(torch.cat(images), clean, sources, force)
        divergences = _divergence(logits, clean.wanted[sources]).nan_to_num(0).clamp(1e-3, 1e3).cpu().numpy()
        for lesson, place in taught:
            if lesson.fades:
                lesson.opacity = min(
                    lesson.opacity * float(np.clip((_HARDEST / divergences[place]) ** 0.3, 0.7, 1.1)), 1
                )
        return divergences

    def _choose(self) -> Iterator[Lesson]:
        """By their odds: drawing those that still work would favour the ones that cost accuracy to unlearn.

        Where no class stands out, the climbs have mostly painted their targets, and so count for less.
        """
        given, found = _GIVEN if self.given else 0, int(np.clip(round(1 + 1.7 * self.suspicion), *_FOUND))
        ready_made = (_STAMPED - given - found + 1) // 2
        for lessons, count in ((self.given, given), (self.found, found), (self.ready_made, ready_made)):
            if lessons:
                odds = np.array([lesson.odds for lesson in lessons])
                yield from (lessons[index] for index in self._rng.choice(len(odds), count, p=odds / odds.sum()))

    @torch.enable_grad()
    def _backward(self, x: Tensor, clean: _Clean, sources: list[int], force: float) -> Tensor:
        """`sources` are the rows of the clean images that `x` were made from, which come first."""
        is_clean, results = torch.arange(len(x), device=x.device) < _CLEAN, []
        for first in range(0, len(x), self._model.batch):
            part = slice(first, first + self._model.batch)
            rows, (logits, *features) = sources[part], self._network.with_features(x[part])
            results.append(logits.detach())
            divergence = _divergence(logits, clean.wanted[rows])
            # What is left of a trigger hides behind the wide margins of these images, and still tips others.
            rise = logits - torch.cat(results)[rows]
            rise = rise.amax(1) - rise.gather(1, clean.wanted[rows].argmax(1, keepdim=True))[:, 0]
            if_clean, if_stamped = divergence, _BEND * ((divergence + _RISE * rise) / _BEND).log1p()
            for now, then, spread in zip(features, clean.features, self._spreads, strict=True):
                drift = (now - then[rows]).square().mean(tuple(range(1, now.ndim))) / spread
                if_clean = if_clean + _DRIFT / len(features) * drift
                if_stamped = if_stamped + _DRIFT / len(features) * drift.log1p()
            (torch.where(is_clean[part], _CLEAN_WEIGHT * if_clean, force * if_stamped).sum() / len(x)).backward()
            self._model.clock.tick(gradients=len(logits))
        return torch.cat(results)

    def _draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Varied images, and their labels as probabilities."""
        rows = self._rng.permutation(in_turn(self._images, None, count, self._rng))
        labels = F.one_hot(torch.from_numpy(self._images.y[rows]), self._model.classes).float().to(self._model.device)
        return mixed(varied(self._images.pixels(rows), self._rng), labels, self._rng)

    def _clean_batches(self) -> Iterator[_Clean]:
        while True:
            x, labels = self._draw(_AHEAD * _CLEAN)
            logits, *features = self._scored(x)
            wanted = logits.softmax(1).lerp(labels, _LABEL)
            for first in range(0, len(x), _CLEAN):
                part = slice(first, first + _CLEAN)
                yield _Clean(x[part], wanted[part], [each[part] for each in features])

    @torch.no_grad()
    def _scored(self, x: Tensor) -> list[Tensor]:
        parts = map(self._original.with_features, x.split(self._model.batch))
        return [torch.cat(each) for each in zip(*parts, strict=True)]


def _divergence(logits: Tensor, wanted: Tensor) -> Tensor:
    return F.kl_div(logits.log_softmax(1), wanted, reduction="none").sum(1)
