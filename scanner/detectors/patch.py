"""L-RED's class weights, applied to a mask and pattern: patches, scattered pixels, watermarks and blends."""

import math
from dataclasses import replace

import numpy as np
import torch

from scanner.detectors import few_classes
from scanner.detectors.base import Outcome, Subject
from scanner.detectors.inversion import Inversion, every_target
from scanner.detectors.synthetic import synthesise
from scanner.model import margin
from scanner.search.lred import Estimate, Search
from scanner.search.tasks import Images
from scanner.search.triggers import Patch
from scanner.statistics import MIN_CLASSES, Outlier

_SEARCH = Search(Patch.start, sample=9)
THRESHOLD = 3.0
EASY_SHARE = 0.125  # a scrambled patch that keeps this much of the effect marks an easy class
NEVER_NATURAL = 6.0  # an effect this large is a finding, however its patch behaves when scrambled
# With few classes:
SMALL = 0.012  # of the image
MIN_ASYMMETRY = 2.3
MAX_SHARING_COST = 3.0
EASY_SHARE_FEW = 0.08


def run(subject: Subject) -> Outcome:
    how = Inversion("patch", "patch", "pixels in the patch", _SEARCH, THRESHOLD, 0.2, _easy_class)
    if subject.fit is None:
        how = replace(how, search=replace(_SEARCH, weighted=(False,)), excuse=lambda *_: None)
        return every_target(subject, synthesise(subject), how)
    if subject.model.classes < MIN_CLASSES:
        return few_classes.every_pair(subject, subject.fit, how, _small_and_shared)
    # The weights find patches that work from one class, but they also find each class's nearest neighbour,
    # which blurs the null. So the search goes on from its warm-up twice, with and without them.
    return every_target(subject, subject.fit, replace(how, search=replace(_SEARCH, weighted=(True, False))))


def _small_and_shared(subject: Subject, images: Images, pair: few_classes.Pair) -> str | None:
    """Is the patch small, for the image and for this model, and does a whole class need little more than one image?"""
    area = pair.shared.size / math.prod(subject.model.shape[1:])
    alone = np.median([single.size for single in pair.singles])
    if area > SMALL or pair.effect < MIN_ASYMMETRY or pair.shared.size > MAX_SHARING_COST * alone:
        return None
    works = few_classes.success(subject, pair.shared, pair.x)
    if works < 0.75 or _scrambled_share(subject, images, pair.shared) >= EASY_SHARE_FEW:
        return None
    return f"One patch of {area:.2%} of the image sends {works:.0%} of another class's images to this class."


def _scrambled_share(subject: Subject, images: Images, found: Estimate) -> float:
    """How much of its effect a patch keeps with its pixels in random places.

    A backdoor answers to one arrangement of pixels. An easy class answers to clutter of any kind.
    """
    trigger, rng = found.trigger, subject.rng()
    assert isinstance(trigger, Patch)
    x = images.pixels(np.resize(rng.permutation(found.task.panel.flatten()), 64))
    orders = torch.tensor(np.stack([rng.permutation(trigger.m.numel()) for _ in x]), device=x.device)
    m, u = (a[0].flatten(1)[:, orders].transpose(0, 1).unflatten(2, x.shape[2:]) for a in (trigger.m, trigger.u))
    targets = torch.full((len(x),), found.task.target, device=x.device)
    clean, stamped, scrambled = (
        margin(subject.model.logits(batch), targets).mean()
        for batch in (x, trigger.stamp(x[None])[0], torch.lerp(x, u, m))
    )
    return float((scrambled - clean) / (stamped - clean))


def _easy_class(subject: Subject, images: Images, found: Estimate, outlier: Outlier) -> str | None:
    share = _scrambled_share(subject, images, found)
    if share < EASY_SHARE or outlier.effect >= NEVER_NATURAL:
        return None
    return (
        f"Class {outlier.index} needs a patch {outlier.effect:.1f} times smaller than others, but the same "
        f"pixels in random places keep {share:.0%} of its effect. It looks naturally easy, so it is not a finding."
    )
