"""On photos, fit a small patch, a faint pattern and a wave of fixed sizes to each class, in a few steps."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from scanner.detectors.results import Candidate
from scanner.runtime.model import margin
from scanner.search.fitting import fitted
from scanner.search.tasks import in_turn
from scanner.subject.subject import Given
from scanner.triggers.additive import Additive
from scanner.triggers.base import Trigger
from scanner.triggers.patch import Patch
from scanner.triggers.wave import Wave

# The size at each step: a patch's share of the image, or an added pattern's root mean square.
_SIZES: dict[type[Trigger], list[float]] = {
    Patch: np.geomspace(0.12, 0.015, 14).tolist(),
    Additive: [0.015] * 8,
    Wave: [0.03] * 8,
}
_SAMPLE = 2  # images for each target and step


def run(given: Given, targets: Sequence[int], name: str) -> Iterator[Candidate]:
    rng, together = given.rng(), max(given.model.batch // _SAMPLE, 4)
    climb = partial(given.model.gradient, objective=margin)
    for kind, sizes in _SIZES.items():
        for first in range(0, len(targets), together):
            group = targets[first : first + together]
            rows = np.stack([in_turn(given.fit, target, len(sizes) * _SAMPLE, rng) for target in group])
            triggers = fitted(climb, given.fit, rows.reshape(len(group), -1, _SAMPLE), group, kind, sizes, rng)
            for target, trigger in zip(group, triggers, strict=True):
                yield Candidate(f"{name}/{kind.family.name}", target, trigger)
