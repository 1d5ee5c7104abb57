"""Try ready-made triggers on a few photos, and put forward the most promising.

A network that is taught one trigger answers to many that resemble it. Clean ones answer to some too, but less.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from scanner.detectors.results import Candidate, Result
from scanner.evidence import Reading, Recovered
from scanner.runtime.model import margin
from scanner.search.fitting import refined
from scanner.search.rises import Margins, Rise
from scanner.search.tasks import in_turn
from scanner.subject.subject import Given
from scanner.triggers import patch, ready_made, stickers
from scanner.triggers.base import Rng

_IMAGES = 6  # that every ready-made trigger is tried on
_FINALISTS, _REFINED = 2, 3  # classes, for each kind
_CELLS = {"sticker": 36, "blend": 16}  # along the image's side, for the kinds that are refined
_STEPS, _SAMPLE = 10, 3


def run(given: Given, targets: Sequence[int], name: str) -> Iterator[Result]:
    rng, veil = given.rng(), patch.FAMILY.recovered(stickers.veil(given.model.shape))
    for kind, triggers, rises in _tried(given):
        promise, best = torch.stack([_promise(rise) for rise in rises]).max(0)
        ranked = promise.argsort(descending=True).tolist()
        for target, index in enumerate(best.tolist()):
            yield Reading(f"{name}/{kind}", target, float(rises[index].others[target]))
        for target in ranked[:_FINALISTS]:
            yield Candidate(f"{name}/{kind}", target, triggers[best[target]])
        if kind in _CELLS:
            for target in ranked[:_REFINED]:
                start = triggers[best[target]] if kind == "sticker" else veil
                yield Candidate(f"{name}/fitted {kind}", target, _refined(given, target, start, _CELLS[kind], rng))


def _tried(given: Given) -> Iterator[tuple[str, list[Recovered], list[Rise]]]:
    rng = given.rng()
    margins = Margins(given.model, given.fit[np.unique(in_turn(given.fit, None, _IMAGES, rng))], given.last_layer)
    for kind, alike in groupby(ready_made(given.model.shape, rng), key=itemgetter(0)):
        triggers = [trigger for _, trigger in alike]
        yield kind, triggers, [margins.rise(trigger) for trigger in triggers]


def _promise(rise: Rise) -> Tensor:
    """Only chooses what goes on to the trials."""
    return rise.others + 0.5 * rise.own + 2 * rise.residual


def _refined(given: Given, target: int, start: Recovered, cells: int, rng: Rng) -> Recovered:
    rows = in_turn(given.fit, target, _STEPS * _SAMPLE, rng).reshape(1, _STEPS, _SAMPLE)
    return refined(partial(given.model.gradient, objective=margin), given.fit, rows, [target], [start], cells, rng)[0]
