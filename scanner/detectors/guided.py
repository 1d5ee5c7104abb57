"""Sweep one trigger family towards each class's spare weights, and see how often the class then wins.

Climbing the class's probability finds a natural trigger for every class. Climbing what it gets through its
spare weights finds the planted one, if the family holds it, and little else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from scanner.catalogue import DETECTORS
from scanner.detectors import traits
from scanner.evidence import Reading
from scanner.search import families
from scanner.search.sweep import sweep
from scanner.subject.subject import Subject


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    family, model, guide = DETECTORS[name].family, subject.model, subject.guide
    assert subject.fit and family and guide
    leaders: list[Reading] = []
    for swept in sweep(model, guide.gradient, subject.fit, families.load(family).Family, targets, subject.rng()):
        reading = Reading(name, swept.target, swept.success)
        leaders.append(replace(reading, trigger=traits.recovered(family, swept.trigger.arrays())))
        leaders = sorted(leaders, key=lambda leader: -leader.value)[: traits.LEADERS]
        yield reading
    yield from leaders
    yield from traits.added(subject, leaders)
