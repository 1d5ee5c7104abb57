"""Turn what a detector yields into readings, by trying its triggers on the images that it was not given."""

from collections.abc import Iterator

import numpy as np

from scanner.detectors.all_to_all.maps import FEW_PAIRS
from scanner.detectors.results import AllToAll, Candidate, Leader, Result
from scanner.evidence import Reading, Recovered, Traits
from scanner.search.rises import Margins
from scanner.search.tasks import in_turn
from scanner.subject.images import Images
from scanner.subject.subject import Subject
from scanner.trials import traits
from scanner.triggers import stamp

_OTHERS, _OF_ONE_CLASS, _OWN = 12, 8, 4  # images, for a rise
_FOR_PAIRS = 60  # images, for an all-to-all trigger


def images_for(subject: Subject, target: int, source: int | None) -> Images:
    """Unseen images of the source class, or else of every other."""
    if source is None:
        unseen = subject.unseen(target)
        return unseen[np.unique(in_turn(unseen, target, _OTHERS, subject.rng()))]
    images = subject.held_out if source in subject.held_out.y else subject.fit
    return images[images.by_class()[source][:_OF_ONE_CLASS]]


class Unseen:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._margins: dict[tuple[int, int | None], Margins] = {}

    def readings(self, result: Result) -> Iterator[Reading]:
        match result:
            case Reading():
                yield result
            case Leader():
                yield traits.added(self._subject, result.reading)
            case Candidate():
                yield self._rise(result)
            case AllToAll():
                yield from self._all_to_all(result)

    def _rise(self, candidate: Candidate) -> Reading:
        subject, target, source = self._subject, candidate.target, candidate.source
        if (target, source) not in self._margins:
            own = subject.fit[np.flatnonzero(subject.fit.y == target)[-_OWN:]]
            images = images_for(subject, target, source).joined(own)
            self._margins[target, source] = Margins(subject.model, images, subject.last_layer)
        rise = self._margins[target, source].rise(candidate.trigger)
        found = Traits(
            success=float(rise.success[target]),
            own=float(rise.own[target]),
            residual=float(rise.residual[target]),
            likeness=float(rise.likeness[target]) if subject.last_layer else None,
        )
        value = float(rise.others[target])
        return Reading(candidate.series, target, value, traits=found, trigger=candidate.trigger, source=source)

    def _all_to_all(self, found: AllToAll) -> Iterator[Reading]:
        rates = np.sort([self._success_of_pairs(trigger) for trigger in found.sizes])
        success = rates.mean(1)
        shown = found.sizes[int(np.argmax(success >= 0.9 * success.max()))]
        yield Reading(found.series, None, float(success.mean()), trigger=shown)
        # Among many classes a few pairs are always look-alikes, and a sample of the classes would miss a partial map.
        if FEW_PAIRS < len(shown.pairs) == self._subject.model.classes:
            yield Reading(f"{found.series} in part", None, float(rates[:, -FEW_PAIRS:].mean()), trigger=shown)

    def _success_of_pairs(self, trigger: Recovered) -> list[float]:
        """For each source class, the share of its images that go to its target."""
        wanted, images = dict(trigger.pairs), self._subject.unseen(None)
        if not set(wanted) <= set(images.y.tolist()):
            images = images.joined(self._subject.fit)
        rows = {source: images.by_class()[source][: max(_FOR_PAIRS // len(wanted), 1)] for source in wanted}
        x = images.pixels(np.concatenate(list(rows.values())))
        predicted = self._subject.model.logits(stamp(trigger, x)).argmax(1).cpu()
        parts = predicted.split([len(at) for at in rows.values()])
        return [float((part == wanted[source]).float().mean()) for source, part in zip(rows, parts, strict=True)]
