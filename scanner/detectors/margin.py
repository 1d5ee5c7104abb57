"""MM-BD (Wang et al., IEEE S&P 2024): a backdoor's target can win by far more than any other class."""

from collections.abc import Iterator, Sequence

from scanner.evidence import Reading
from scanner.search.margins import largest_margins
from scanner.subject.subject import Subject


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    # With normalised steps and momentum, different starts end close together.
    margins = largest_margins(subject.model, targets, subject.generator(), starts=2, steps=35)
    for target, value in zip(targets, margins, strict=True):
        yield Reading(name, target, value)
