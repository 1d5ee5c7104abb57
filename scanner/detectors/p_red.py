"""P-RED, the paper's second baseline: one pattern for each pair of classes. A target counts by its easiest pair."""

from collections.abc import Iterator, Sequence

from scanner.detectors import additive
from scanner.detectors.inversion import invert
from scanner.errors import Inconclusive
from scanner.evidence import Reading
from scanner.search.tasks import one_per_pair
from scanner.subject.subject import Subject

_MAX_PAIRS = 10_000


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    tasks = one_per_pair(subject.fit, targets, subject.rng())
    if len(tasks) > _MAX_PAIRS:
        raise Inconclusive(f"p-red takes at most {_MAX_PAIRS} class pairs, not {len(tasks)}. Use additive.")
    yield from invert(subject, name, tasks, additive.search(subject))
