"""How a recovered trigger behaves on images that it was not fitted on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scanner.evidence import Reading, Recovered
from scanner.search import families
from scanner.search.families.base import Arrays
from scanner.search.tasks import in_turn
from scanner.subject.model import margin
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


def _effect(subject: Subject, target: int, trigger: Recovered, x: Tensor) -> dict[str, float]:
    guide, wanted = subject.guide, torch.full((len(x),), target, device=x.device)

    def run(images: Tensor) -> tuple[Tensor, Tensor]:
        logits, features = guide.features(images) if guide else (subject.model.logits(images), images[:, 0, 0])
        return margin(logits, wanted), features

    stamped = stamp(trigger, x)
    (before, plain), (after, excited) = run(x), run(stamped)
    traits = {"change": float((stamped - x).square().mean().sqrt())}
    traits["depth"] = float(after.mean() / before.mean().abs().clamp(min=1e-6))
    if guide:
        shift = (excited - plain).mean(0)
        traits["spare"] = float(shift @ guide.spare[target] / (shift @ guide.weights[target]).clamp(min=1e-6))
        traits["likeness"] = float(torch.cosine_similarity(excited.mean(0) - plain.mean(0), guide.means[target], 0))
    if trigger.family == "patch":
        mask, pattern = (torch.from_numpy(trigger.arrays[name]).to(x.device) for name in ("mask", "pattern"))
        # A backdoor answers to one arrangement of pixels. An easy class answers to clutter of any kind.
        orders = torch.tensor(np.stack([rng.permutation(mask.numel()) for rng in subject.rng().spawn(len(x))]))
        m, u = (a.flatten(1)[:, orders.to(x.device)].transpose(0, 1).unflatten(2, x.shape[2:]) for a in (mask, pattern))
        rise = (after - before).mean().clamp(min=1e-6)
        traits["scrambled"] = float((run(torch.lerp(x, u, m))[0] - before).mean() / rise)
        traits["area"] = float(mask.mean())
        assert subject.fit
        own = subject.fit.pixels(subject.fit.y == target)
        if len(own):
            traits["unlike"] = float(
                ((own - pattern).abs() * mask).mean(1).sum((1, 2)).min() / mask.sum().clamp(min=1e-9)
            )
    return traits
