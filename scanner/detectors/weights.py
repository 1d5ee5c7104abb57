"""Traces that a backdoor leaves in the last layer. They name suspects, and prove nothing by themselves."""

from collections.abc import Iterator, Sequence

from scanner.evidence import Reading
from scanner.runtime.vectors import length
from scanner.subject.subject import Subject


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    guide = subject.guide
    assert guide
    spare = length(guide.spare) / length(guide.weights).mean()
    # A target must outweigh every class's features, so its weights are higher throughout (Fields et al., 2021).
    lean = guide.weights.sum(1) / guide.weights.abs().sum(1).mean()
    for series, values in ((name, spare), (f"{name}/lean", lean)):
        for target, value in enumerate(values.tolist()):
            yield Reading(series, target, value)
