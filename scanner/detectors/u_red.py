"""U-RED, the paper's first baseline: every source class keeps the same weight."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from scanner.detectors import additive
from scanner.detectors.inversion import invert
from scanner.evidence import Reading
from scanner.search.tasks import one_per_target
from scanner.subject.subject import Subject


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    search = replace(additive.search(subject), weighted=(False,))
    yield from invert(subject, name, one_per_target(subject.fit, targets, subject.rng()), search)
