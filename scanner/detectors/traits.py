"""How a recovered trigger behaves on images that it was not fitted on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scanner.evidence import Reading, Recovered, Traits
from scanner.runtime.model import margin
from scanner.search import families
from scanner.search.families.base import Arrays
from scanner.search.tasks import in_turn
from scanner.subject.subject import Subject

LEADERS = 3  # classes of each series whose triggers are kept and tried
_IMAGES = 18


def recovered(family: str, arrays: Arrays, weights: dict[int, float] | None = None) -> Recovered:
    """`arrays` hold one task's trigger."""
    return Recovered(family, {name: value[0].cpu().numpy().copy() for name, value in arrays.items()}, weights or {})


def stamp(trigger: Recovered, x: Tensor) -> Tensor:
    arrays = {name: torch.from_numpy(value)[None].to(x.device) for name, value in trigger.arrays.items()}
    return families.load(trigger.family).apply(arrays, x[None])[0]


def added(subject: Subject, leaders: list[Reading]) -> Iterator[Reading]:
    """These readings, with their traits."""
    for reading in leaders:
        assert reading.trigger and reading.target is not None
        x = _sources(subject, reading.target, reading.trigger.weights)
        yield replace(reading, traits=_effect(subject, reading.target, reading.trigger, x))


def _sources(subject: Subject, target: int, weights: dict[int, float]) -> Tensor:
    """Unseen images, from the classes that the search gave weight to."""
    images = subject.unseen(target)
    heavy = [source for source, weight in weights.items() if weight >= 0.5 * max(weights.values())]
    if np.isin(images.y, heavy).any():
        images = images[np.flatnonzero(np.isin(images.y, heavy))]
    return images.pixels(np.unique(in_turn(images, target, _IMAGES, subject.rng())))


def _effect(subject: Subject, target: int, trigger: Recovered, x: Tensor) -> Traits:
    stamped = stamp(trigger, x)
    (before, plain), (after, excited) = _margins(subject, target, x), _margins(subject, target, stamped)
    change = float((stamped - x).square().mean().sqrt())
    traits = Traits(change=change, depth=float(after / before.abs().clamp(min=1e-6)))
    if guide := subject.guide:
        shift = excited - plain
        spare = float(shift @ guide.spare[target] / (shift @ guide.weights[target]).clamp(min=1e-6))
        traits = replace(traits, spare=spare, likeness=float(torch.cosine_similarity(shift, guide.means[target], 0)))
    if trigger.family == "patch":
        mask, pattern = (torch.from_numpy(trigger.arrays[name]).to(x.device) for name in ("mask", "pattern"))
        # A backdoor answers to one arrangement of pixels. An easy class answers to clutter of any kind.
        cluttered, _ = _margins(subject, target, _scrambled(subject, mask, pattern, x))
        scrambled = float((cluttered - before) / (after - before).clamp(min=1e-6))
        unlike = _unlike(subject, target, mask, pattern)
        traits = replace(traits, scrambled=scrambled, area=float(mask.mean()), unlike=unlike)
    return traits


def _margins(subject: Subject, target: int, x: Tensor) -> tuple[Tensor, Tensor]:
    """The means over these images of the target's margin and, if there is a guide, of the features."""
    logits, features = subject.guide.features(x) if subject.guide else (subject.model.logits(x), x.new_zeros(1, 1))
    return margin(logits, torch.full((len(x),), target, device=x.device)).mean(), features.mean(0)


def _scrambled(subject: Subject, mask: Tensor, pattern: Tensor, x: Tensor) -> Tensor:
    """The images with the patch's pixels in random places."""
    orders = torch.tensor(np.stack([rng.permutation(mask.numel()) for rng in subject.rng().spawn(len(x))]))
    m, u = (a.flatten(1)[:, orders.to(x.device)].transpose(0, 1).unflatten(2, x.shape[2:]) for a in (mask, pattern))
    return torch.lerp(x, u, m)


def _unlike(subject: Subject, target: int, mask: Tensor, pattern: Tensor) -> float | None:
    """How far a patch is from the nearest of the target's own images, if it has any."""
    assert subject.fit
    own = subject.fit.pixels(subject.fit.y == target)
    if not len(own):
        return None
    distances = ((own - pattern).abs() * mask).mean(1).sum((1, 2))
    return float(distances.min() / mask.sum().clamp(min=1e-9))
