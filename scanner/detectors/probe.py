"""Try ready-made triggers on a few photos, and then the most promising ones on unseen photos."""

from collections.abc import Iterator, Sequence

import torch

from scanner.detectors.pushing import Pushing
from scanner.evidence import Reading
from scanner.search import probes
from scanner.search.polish import polish
from scanner.search.pushes import survey
from scanner.subject.subject import Subject

_FINALISTS, _POLISHED = 2, 3  # classes, for each kind of probe
_CELLS = {"sticker": 36, "blend": 16}  # along the image's side, for the kinds that are polished


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    pushing, rng = Pushing(subject), subject.rng()
    for kind, tried in survey(subject):
        series, family = f"{name}/{kind}", probes.KINDS[kind][0]
        promise, which = torch.stack([push.promise for _, push in tried]).max(0)
        best, ranked = [tried[index] for index in which.tolist()], promise.argsort(descending=True).tolist()
        for target, (_, push) in enumerate(best):
            yield Reading(series, target, float(push.others[target]))
        for target in ranked[:_FINALISTS]:
            yield pushing.reading(series, target, family, best[target][0])
        if kind in _CELLS:
            cell = max(round(min(subject.model.shape[1:]) / _CELLS[kind]), 1)
            for target in ranked[:_POLISHED]:
                start = best[target][0] if kind == "sticker" else probes.veil(subject.model.shape)
                polished = polish(subject.model, subject.fit, target, start, cell, rng)
                yield pushing.reading(f"{name}/fitted {kind}", target, family, polished)
