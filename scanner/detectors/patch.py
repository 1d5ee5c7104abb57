"""L-RED's class weights, applied to a mask and pattern: patches, scattered pixels, watermarks and blends."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from scanner.detectors.inversion import invert
from scanner.detectors.synthetic import synthesise
from scanner.evidence import Reading
from scanner.search.families.patch import Family
from scanner.search.lred import Search
from scanner.search.tasks import one_per_target
from scanner.subject.subject import Subject


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    if subject.fit is None:
        images, search = synthesise(subject), Search(Family.start, sample=6, weighted=(False,))
        for reading in invert(
            replace(subject, fit=images), name, one_per_target(images, targets, subject.rng()), search
        ):
            yield replace(reading, series=f"{name}/made-up")
        return
    # The weights find patches that work from one class, but they also find each class's nearest neighbour,
    # which blurs the comparison. So the search goes on from its warm-up twice, with and without them.
    search = Search(Family.start, sample=6, weighted=(True, False) if subject.model.classes > 2 else (True,))
    if subject.photos:
        search = Search(Family.start, sample=4, jitter=True, checked=12)
    yield from invert(subject, name, one_per_target(subject.fit, targets, subject.rng(), subject.photos), search)
