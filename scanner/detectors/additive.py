"""L-RED as published: a faint pattern added to the whole image."""

from functools import partial

import numpy as np
import torch

from scanner.detectors import few_classes
from scanner.detectors.base import Outcome
from scanner.detectors.inversion import Inversion, every_target
from scanner.search.lred import Search
from scanner.search.tasks import Images
from scanner.search.triggers import Additive
from scanner.subject.subject import Subject
from scanner.verdict.statistics import MIN_CLASSES

THRESHOLD = 2.5
# With few classes:
FAINT = 0.055  # of the distance between images of the two classes
MIN_TRANSFER = 0.45


def method(subject: Subject) -> Inversion:
    search = Search(Additive.start)
    if delta := subject.settings.step:  # the paper's loop: a constant step, on every image
        reach = Additive.start(0, subject.model.shape, subject.model.device).limit
        search = Search(partial(Additive.start, delta=delta), sample=None, iterations=round(2 * reach / delta))
    return Inversion("additive", "faint pattern", "L2 norm of the pattern", search, THRESHOLD, must_converge=0.5)


def run(subject: Subject) -> Outcome:
    assert subject.fit
    if subject.model.classes < MIN_CLASSES:
        return few_classes.every_pair(subject, subject.fit, method(subject), _transfers)
    return every_target(subject, subject.fit, method(subject))


def _transfers(subject: Subject, images: Images, pair: few_classes.Pair) -> str | None:
    """Is the pattern faint, and does one fitted to a single image work on the others?"""
    targets = images.pixels(images.y == pair.shared.task.target)
    distance = float(torch.cdist(pair.x.flatten(1), targets.flatten(1)).mean())
    if pair.shared.size > FAINT * distance:
        return None
    # Doubled, because the search stops as soon as its own image crosses the boundary. That image does not count.
    hits = np.mean([few_classes.success(subject, single, pair.x, scale=2) for single in pair.singles]) * len(pair.x)
    transfer = (hits - 1) / (len(pair.x) - 1)
    if transfer < MIN_TRANSFER:
        return None
    return f"A faint pattern fitted to one image sends {transfer:.0%} of the other images of its class to this class."
