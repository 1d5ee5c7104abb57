"""How far a trigger pushes unseen images towards its target."""

import numpy as np

from scanner.detectors import traits
from scanner.evidence import Reading, Traits
from scanner.search.families.base import Arrays
from scanner.search.pushes import Bench
from scanner.search.tasks import in_turn
from scanner.subject.images import Images
from scanner.subject.subject import Subject

_OTHERS, _OWN = 12, 4


def images_for(subject: Subject, target: int) -> Images:
    """Unseen images of other classes, and a few of the target's own."""
    assert subject.fit
    unseen, fit = subject.unseen(target), subject.fit
    others = unseen[np.unique(in_turn(unseen, target, _OTHERS, subject.rng()))]
    return others.joined(fit[np.flatnonzero(fit.y == target)[-_OWN:]])


class Pushing:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._benches: dict[int, Bench] = {}

    def reading(self, series: str, target: int, family: str, arrays: Arrays) -> Reading:
        subject = self._subject
        if target not in self._benches:
            self._benches[target] = Bench(subject.model, images_for(subject, target), subject.guide)
        push = self._benches[target].push(family, arrays)
        found = Traits(
            success=float(push.success[target]),
            own=float(push.own[target]),
            spare=float(push.spare[target]),
            likeness=float(push.likeness[target]) if subject.guide else None,
        )
        return Reading(series, target, float(push.others[target]), True, found, traits.recovered(family, arrays))
