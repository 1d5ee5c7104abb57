"""Look for triggers that move the model and not its baseline.

A natural trigger moves both, so it cancels in their difference. What is left to climb is what the model has learned
since. Ready-made triggers name the likeliest targets, and the likeliest pairs for a backdoor from one class.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from scanner.detectors.results import Candidate
from scanner.evidence import Recovered
from scanner.runtime.model import margin
from scanner.search.fitting import fitted, refined
from scanner.search.rises import Margins
from scanner.search.tasks import in_turn
from scanner.subject.subject import Given
from scanner.triggers import patch, ready_made, stickers
from scanner.triggers.additive import Additive
from scanner.triggers.base import Rng, Trigger, each
from scanner.triggers.colour import Colour
from scanner.triggers.patch import Patch
from scanner.triggers.wave import Wave

# The size at each step, in each family's own unit.
_SIZES: dict[type[Trigger], list[float]] = {
    Patch: np.geomspace(0.12, 0.02, 16).tolist(),
    Additive: [0.015] * 8,
    Wave: [0.04] * 10,
    Colour: [0.06] * 6,
}
_CELLS, _STEPS = {"sticker": 36, "blend": 16}, 10  # along the image's side, for the kinds that are refined
_SAMPLE = 2  # images for each task and step
_TARGETS, _PAIRS, _PAIRS_ON_PHOTOS = 2, 4, 2
_FEWEST_IMAGES, _MOST_IMAGES = 6, 10  # that every ready-made trigger is tried on; twice as many if they are small
_NOISE = 0.5  # a rise on one image


@dataclass(frozen=True)
class _Task:
    target: int
    source: int | None  # None for every other class
    promise: Tensor  # of each ready-made trigger

    def candidate(self, series: str, trigger: Recovered) -> Candidate:
        return Candidate(series if self.source is None else f"{series}, one source", self.target, trigger, self.source)


def run(given: Given, targets: Sequence[int], name: str) -> Iterator[Candidate]:
    """Against the nearest baseline. The trials compare with all of them."""
    rng, model, baseline = given.rng(), given.model, given.baselines[0].model
    count = min(max(model.classes, _FEWEST_IMAGES), _MOST_IMAGES) * (1 if given.photos else 2)
    images = given.fit[np.unique(in_turn(given.fit, None, count, rng))]
    now, before = Margins(model, images), Margins(baseline, images)
    kinds, probes = zip(*ready_made(model.shape, rng), strict=True)
    rises, earlier = (torch.stack([margins.each(probe) for probe in probes]) for margins in (now, before))
    tasks = _tasks((rises - earlier) / (earlier.abs() + _NOISE), images.y, _PAIRS_ON_PHOTOS if given.photos else _PAIRS)
    wanted = [task.target for task in tasks]

    def climb(x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        (gradient, logits), (old, _) = model.gradient(x, targets, margin), baseline.gradient(x, targets, margin)
        return gradient / each(now.gap.to(x.device)[targets]) - old / each(before.gap.to(x.device)[targets]), logits

    def candidates(kind: str, triggers: Sequence[Recovered]) -> list[Candidate]:
        return [task.candidate(f"{name}/{kind}", trigger) for task, trigger in zip(tasks, triggers, strict=True)]

    yield from candidates("ready-made", [probes[int(task.promise.argmax())] for task in tasks])
    for family, sizes in _SIZES.items():
        rows = _rows(given, tasks, len(sizes), rng)
        yield from candidates(family.family.name, fitted(climb, given.fit, rows, wanted, family, sizes, rng))

    not_sticker = torch.tensor([kind != "sticker" for kind in kinds])
    starts = {
        "sticker": [probes[int(task.promise.masked_fill(not_sticker, -torch.inf).argmax())] for task in tasks],
        "blend": [patch.FAMILY.recovered(stickers.veil(model.shape))] * len(tasks),
    }
    for kind, cells in _CELLS.items():
        rows = _rows(given, tasks, _STEPS, rng)
        yield from candidates(kind, refined(climb, given.fit, rows, wanted, starts[kind], cells, rng))


def _tasks(gains: Tensor, labels: np.ndarray, pairs: int) -> list[_Task]:
    """`gains` is (trigger, image, class): how much further the class rises than on the baseline."""
    is_other = torch.tensor(labels[:, None] != np.arange(gains.shape[2]))
    overall = (gains * is_other).sum(1) / is_other.sum(0).clamp(min=1)
    likeliest = overall.amax(0).argsort(descending=True)[:_TARGETS].tolist()
    tasks = [_Task(target, None, overall[:, target]) for target in likeliest]

    sources = np.unique(labels).tolist()
    if len(sources) > 2:
        by_source = torch.stack([(gains * is_other)[:, labels == source].mean(1) for source in sources], 1)
        # Few probes resemble a trigger enough to set it off, but a pair that was taught one has become unsteady.
        unsteadiness, places = by_source.std(0).max(0)
        for target in unsteadiness.argsort(descending=True)[:pairs].tolist():
            if sources[places[target]] != target:
                tasks.append(_Task(target, sources[places[target]], by_source[:, places[target], target]))
    return tasks


def _rows(given: Given, tasks: Sequence[_Task], steps: int, rng: Rng) -> np.ndarray:
    rows = []
    for task in tasks:
        if task.source is None:
            rows.append(in_turn(given.fit, task.target, steps * _SAMPLE, rng))
        else:
            rows.append(np.resize(rng.permutation(given.fit.by_class()[task.source]), steps * _SAMPLE))
    return np.reshape(rows, (len(tasks), steps, _SAMPLE))
