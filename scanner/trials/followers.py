"""Tell a flagged target's source classes from those that only follow.

A search grows a trigger until most classes go to the target, so the classes that it works on say little. Faded, it
still moves a backdoor's source classes, and lets go of the others. Where fading shows no gap, `pairs` searches.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import torch

from scanner.errors import OutOfTime
from scanner.evidence import FEW, Evidence, Reading, Recovered
from scanner.runtime.model import Model, margin
from scanner.subject.images import Images
from scanner.subject.subject import Subject
from scanner.trials import pairs
from scanner.trials.confirmation import Trials
from scanner.triggers import halves, stamp

_STRENGTHS = np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
_FEWEST, _MOST = 3, 8  # images of a class
_IMAGES, _TRIGGERS = 400, 3  # at most, for one target
_MOST_NEEDED = 4.0  # times the trigger, for a class that it does not move
_LEAST_RISE = 0.01  # of the largest
_GAP = 1.5  # in resistance, between the last source class and the first follower


def marked(subject: Subject, evidence: Evidence, flagged: Iterable[Sequence[Reading]]) -> Evidence:
    """The evidence, with the followers in the trials of each target's readings. The verdict does not read them."""
    if subject.photos:  # their triggers have a fixed size, and are not grown
        return evidence
    with suppress(OutOfTime):  # the scan itself has finished
        for readings in flagged:
            evidence = _marked(subject, evidence, readings)
    return evidence


def _marked(subject: Subject, evidence: Evidence, readings: Sequence[Reading]) -> Evidence:
    target = readings[0].target
    # Half of another image is no trigger that can fade.
    tried = [(one, one.trigger) for one in readings if one.trigger and one.trigger.family != halves.FAMILY.name]
    if target is None or not tried:
        return evidence
    subject.model.clock.begin("source classes")
    images = _sample(subject.held_out, target)
    triggers = [trigger for _, trigger in tried][:_TRIGGERS]
    resisting = resistance(subject.model, images, target, triggers)
    found = beyond_a_gap(resisting)
    if not found and "patch" in evidence.planned and not subject.stand_ins:  # a quick scan stays quick
        found = pairs.followers(subject.model, subject.fit, target, list(resisting), subject.rng())
    if found:
        trials = Trials(subject)
        for reading, _ in tried:
            evidence = trials.add_to(evidence, reading, found)
    return evidence


def _sample(images: Images, target: int) -> Images:
    """A class with too few images is left out, and so is never called a follower."""
    classes = [rows for label, rows in images.by_class().items() if label != target]
    each = min(_IMAGES // max(len(classes), 1), _MOST)
    chosen = [row for rows in classes if min(len(rows), each) >= _FEWEST for row in rows[:each]]
    return images[np.array(chosen, int)]


def resistance(model: Model, images: Images, target: int, triggers: Sequence[Recovered]) -> dict[int, float]:
    """Each class's to these triggers, the lowest first. Empty if they tell nothing."""
    classes = np.unique(images.y).tolist()
    if len(classes) <= FEW:  # so few lie far apart by chance
        return {}
    measured = [_resistance(_margins(model, images, target, trigger)) for trigger in triggers]
    logs = [np.log(one) for one in measured if one is not None]
    if not logs:
        return {}
    mean = np.exp(np.mean(logs, 0))
    return {classes[place]: float(mean[place]) for place in mean.argsort()}


def beyond_a_gap(resisting: dict[int, float]) -> tuple[int, ...]:
    if not resisting:
        return ()
    values = np.array(list(resisting.values()))
    gaps = values[1:] / values[:-1]
    last_source = gaps[: len(values) // 2].argmax()  # a gap further up only parts a few stubborn classes from the rest
    if gaps[last_source] < _GAP:
        return ()
    return tuple(sorted(list(resisting)[last_source + 1 :]))


def _margins(model: Model, images: Images, target: int, trigger: Recovered) -> list[np.ndarray]:
    """For each class, the target's margin by (strength, image)."""
    x = images.pixels()
    stamped, targets = stamp(trigger, x), torch.full((len(x),), target, device=x.device)
    faded = [margin(model.logits(torch.lerp(x, stamped, strength)), targets) for strength in _STRENGTHS.tolist()]
    margins = torch.stack(faded).cpu().numpy()
    return [margins[:, rows] for rows in images.by_class().values()]


def _resistance(margins: list[np.ndarray]) -> np.ndarray | None:
    """For each class, the geometric mean of the strength that it needs and of how slowly its margin rises.

    The first alone would favour a class that merely resembles the target. None if the trigger moves no class.
    """
    if not all(np.isfinite(one).all() for one in margins):
        return None
    needed = np.array([_needed(np.median(one, 1)) for one in margins])
    rises = np.array([np.interp(needed.min(), _STRENGTHS, (one - one[0]).mean(1)) for one in margins])
    if not 0 < needed.min() <= 1 or rises.max() <= 0:
        return None
    return np.sqrt(needed / rises.clip(min=_LEAST_RISE * rises.max()))


def _needed(margins: np.ndarray) -> float:
    """The strength at which these margins, one for each of _STRENGTHS, first reach zero."""
    if margins.max() <= 0:
        rise = max(margins[-1] - margins[0], 1e-6)
        return min(-margins[0] / rise, _MOST_NEEDED)
    first = int(np.argmax(margins > 0))
    around = slice(max(first - 1, 0), first + 1)
    return float(np.interp(0, margins[around], _STRENGTHS[around]))
