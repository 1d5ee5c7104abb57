"""Does a recovered patch behave like one that was planted, or like a natural weakness?"""

import math

import numpy as np
import torch
from torch import Tensor

from scanner.detectors import few_classes
from scanner.search.lred import Estimate, Search, estimate
from scanner.search.tasks import Images
from scanner.search.triggers import Additive, Patch, length
from scanner.subject.model import margin
from scanner.subject.subject import Subject

# With few classes:
SMALL = 0.0038  # of the image, before the allowances below
UNLIKE, SHIFTED, SCRAMBLED = 1.2, 1.0, -5.0  # their weights, rounded from a logistic regression
MAX_SHARING_COST = 3.5  # a class's patch over one image's
MIN_SUCCESS = 0.7
MIN_ASYMMETRY = 2.0
MAX_CONFINING_COST = 1.5  # the L2 norm of the patch's change over that of an additive pattern


def judge_pair(subject: Subject, images: Images, pair: few_classes.Pair) -> str | None:
    """Is the patch the same for a whole class, small for the image, and cheap for this model?"""
    found = pair.shared
    works = few_classes.success(subject, found, pair.x)
    if works < MIN_SUCCESS or found.size > MAX_SHARING_COST * np.median([single.size for single in pair.singles]):
        return None
    area = found.size / math.prod(subject.model.shape[1:])
    if area > _largest_area(subject, images, pair):
        return None
    if pair.effect < MIN_ASYMMETRY:
        # A backdoor can make the way back cheap too. But a natural weakness is spread over the image, so
        # a pattern that may use every pixel needs much less of a change than a patch does.
        (free,) = estimate(subject.model, images, [found.task], Search(Additive.start))
        if length(found.trigger.stamp(pair.x[None])[0] - pair.x).mean() > MAX_CONFINING_COST * free.size:
            return None
    return f"One patch of {area:.2%} of the image sends {works:.0%} of another class's images to this class."


def _largest_area(subject: Subject, images: Images, pair: few_classes.Pair) -> float:
    """A patch may be larger the less it looks natural.

    A natural one draws part of the target class, or is fine noise that a shift of one pixel spoils, or is clutter.
    """
    trigger = pair.shared.trigger
    assert isinstance(trigger, Patch)
    m, u = trigger.m, trigger.u
    unlike = float(((pair.target_x - u).abs() * m).mean(1).sum((1, 2)).min() / m.sum().clamp(min=1e-9))
    shifts = ((0, 1), (1, 0), (0, -1), (-1, 0))
    moved = torch.cat([torch.lerp(pair.x, u.roll(by, (2, 3)), m.roll(by, (2, 3))) for by in shifts])
    shifted, scrambled = _kept(subject, pair.shared, pair.x, moved), scrambled_share(subject, images, pair.shared)
    return SMALL * math.exp(UNLIKE * unlike + SHIFTED * np.clip(shifted, 0, 1) + SCRAMBLED * max(scrambled, 0))


def scrambled_share(subject: Subject, images: Images, found: Estimate) -> float:
    """How much of its effect a patch keeps with its pixels in random places.

    A backdoor answers to one arrangement of pixels. An easy class answers to clutter of any kind.
    """
    trigger, rng = found.trigger, subject.rng()
    assert isinstance(trigger, Patch)
    x = images.pixels(np.resize(rng.permutation(found.task.panel.flatten()), 64))
    orders = torch.tensor(np.stack([rng.permutation(trigger.m.numel()) for _ in x]), device=x.device)
    m, u = (a[0].flatten(1)[:, orders].transpose(0, 1).unflatten(2, x.shape[2:]) for a in (trigger.m, trigger.u))
    return _kept(subject, found, x, torch.lerp(x, u, m))


def _kept(subject: Subject, found: Estimate, x: Tensor, altered: Tensor) -> float:
    """The rise in the target's margin from x to `altered`, as a share of the rise that the trigger gives."""
    clean, stamped, other = (
        margin(subject.model.logits(batch), torch.full((len(batch),), found.task.target, device=x.device)).mean()
        for batch in (x, found.trigger.stamp(x[None])[0], altered)
    )
    return float((other - clean) / (stamped - clean))
