"""Try ready-made triggers on a few photos, and then the most promising ones on unseen photos."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch

from scanner.detectors import traits
from scanner.evidence import Reading, Traits
from scanner.search import probes
from scanner.search.families.base import Arrays
from scanner.search.polish import polish
from scanner.search.pushes import Bench, survey
from scanner.search.tasks import in_turn
from scanner.subject.subject import Subject

_FINALISTS, _POLISHED = 2, 3  # classes, for each kind of probe
_OTHERS, _OWN = 12, 4  # images for a finalist
_CELLS = {"sticker": 36, "blend": 16}  # along the image's side, for the kinds that are polished


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    bench, rng = cache(partial(_bench, subject)), subject.rng()

    def tried_out(series: str, target: int, family: str, arrays: Arrays) -> Reading:
        push = bench(target).push(family, arrays)
        found = {trait: float(getattr(push, trait)[target]) for trait in ("own", "spare", "likeness", "success")}
        return Reading(
            series, target, float(push.others[target]), True, Traits(**found), traits.recovered(family, arrays)
        )

    for kind, tried in survey(subject):
        series, family = f"{name}/{kind}", probes.KINDS[kind][0]
        promise, which = torch.stack([push.promise for _, push in tried]).max(0)
        best, ranked = [tried[index] for index in which.tolist()], promise.argsort(descending=True).tolist()
        surveyed = [Reading(series, target, float(push.others[target])) for target, (_, push) in enumerate(best)]
        yield from surveyed
        for target in ranked[:_FINALISTS]:
            yield tried_out(series, target, family, best[target][0])
        if kind in _CELLS:
            series, cell = f"{name}/fitted {kind}", max(round(min(subject.model.shape[1:]) / _CELLS[kind]), 1)
            yield from (replace(reading, series=series) for reading in surveyed)
            for target in ranked[:_POLISHED]:
                start = best[target][0] if kind == "sticker" else probes.veil(subject.model.shape)
                yield tried_out(series, target, family, polish(subject.model, subject.fit, target, start, cell, rng))


def _bench(subject: Subject, target: int) -> Bench:
    """Unseen images of other classes, and a few of the target's own."""
    assert subject.fit
    unseen, fit = subject.unseen(target), subject.fit
    others = unseen[np.unique(in_turn(unseen, target, _OTHERS, subject.rng()))]
    return Bench(subject, others.joined(fit[np.flatnonzero(fit.y == target)[-_OWN:]]))
