"""Fit a small patch, a faint pattern and a wave to each class on photos, and see how far they push unseen ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from scanner.detectors.pushing import Pushing
from scanner.evidence import Reading
from scanner.search import families
from scanner.search.fitting import fit
from scanner.subject.subject import Subject

# family -> its size at each step: a patch's share of the image, or an added pattern's root mean square
_SIZES = {"patch": np.geomspace(0.12, 0.015, 14).tolist(), "additive": [0.015] * 8, "wave": [0.03] * 8}


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    pushing, rng = Pushing(subject), subject.rng()
    for family, sizes in _SIZES.items():
        for target, trigger in fit(subject.model, subject.fit, families.load(family).Family, sizes, targets, rng):
            yield pushing.reading(f"{name}/{family}", target, family, trigger.arrays())
