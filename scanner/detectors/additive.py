"""L-RED as published: a faint pattern added to the whole image."""

from collections.abc import Iterator, Sequence
from functools import partial

from scanner.detectors.inversion import invert
from scanner.evidence import Reading
from scanner.search.families.additive import Family
from scanner.search.lred import Search
from scanner.search.tasks import one_per_target
from scanner.subject.subject import Subject


def search(subject: Subject) -> Search:
    delta = subject.settings.step
    if delta is None:
        return Search(Family.start, sample=4, jitter=True, checked=12) if subject.photos else Search(Family.start)
    reach = Family.start(0, subject.model.shape, subject.model.device).limit
    return Search(partial(Family.start, delta=delta), sample=None, iterations=round(2 * reach / delta), bisect=False)


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    tasks = one_per_target(subject.fit, targets, subject.rng(), subject.photos)
    yield from invert(subject, name, tasks, search(subject))
