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
from scanner.search.lred import Estimate, Search, estimate
from scanner.search.tasks import Images
from scanner.search.triggers import Additive, Patch, length
from scanner.statistics import MIN_CLASSES, Outlier

_SEARCH = Search(Patch.start, sample=9)
THRESHOLD = 3.0
EASY_SHARE = 0.125  # a scrambled patch that keeps this much of the effect marks an easy class
NEVER_NATURAL = 6.0  # an effect this large is a finding, however its patch behaves when scrambled
# With few classes:
SMALL = 0.016  # of the image
MAX_SHARING_COST = 3.5  # a class's patch over one image's
MAX_LIKENESS = 0.16  # a cosine
MIN_SUCCESS = 0.7
EASY_SHARE_FEW = 0.09
MIN_ASYMMETRY = 2.6
MAX_CONFINING_COST = 1.3  # the L2 norm of the patch's change over that of an additive pattern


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
    """Is the patch small, the same for a whole class, unlike the target's own images, and cheap for this model?"""
    found = pair.shared
    area = found.size / math.prod(subject.model.shape[1:])
    if area > SMALL or found.size > MAX_SHARING_COST * np.median([single.size for single in pair.singles]):
        return None
    change = (found.trigger.stamp(pair.x[None])[0] - pair.x).flatten(1)
    towards_target = (pair.target_x.mean(0) - pair.x.mean(0)).flatten()
    if torch.cosine_similarity(change.mean(0), towards_target, 0) >= MAX_LIKENESS:
        return None  # it draws part of the target class, such as the loop that makes an 8 of a 1
    works = few_classes.success(subject, found, pair.x)
    if works < MIN_SUCCESS or _scrambled_share(subject, images, found) >= EASY_SHARE_FEW:
        return None
    if pair.effect < MIN_ASYMMETRY:
        # A backdoor can make the way back cheap too. But a natural weakness is spread over the image, so
        # a pattern that may use every pixel needs much less of a change than a patch does.
        (free,) = estimate(subject.model, images, [found.task], Search(Additive.start))
        if length(change).mean() > MAX_CONFINING_COST * free.size:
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
