"""Fit a trigger of a fixed size to photos, in a few steps. They are jittered, so that it cannot fit their pixels."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from scanner.runtime.model import Model, margin
from scanner.search.families.base import Trigger
from scanner.search.sweep import even_out
from scanner.search.tasks import in_turn, jittered
from scanner.subject.images import Images

SAMPLE = 2  # images for each target and step


def fit(
    model: Model,
    images: Images,
    family: type[Trigger],
    sizes: Sequence[float],
    targets: Sequence[int],
    rng: np.random.Generator,
) -> Iterator[tuple[int, Trigger]]:
    """One step at each of the sizes, for every target."""
    together = max(model.batch // SAMPLE, 4)
    for first in range(0, len(targets), together):
        group = targets[first : first + together]
        rows = np.stack([in_turn(images, target, len(sizes) * SAMPLE, rng) for target in group])
        wanted = torch.tensor(group, device=model.device).repeat_interleave(SAMPLE)
        trigger = family.start(len(group), model.shape, model.device)
        for size, drawn in zip(sizes, np.split(rows, len(sizes), axis=1), strict=True):
            x = jittered(images.pixels(drawn.flatten()), int(rng.integers(1000))).unflatten(0, drawn.shape)
            gradient, _ = model.gradient(trigger.stamp(x).flatten(0, 1), wanted, margin)
            trigger = trigger.toward(x, even_out(gradient).view_as(x), size)
        for row, target in enumerate(group):
            yield target, trigger[row : row + 1]
