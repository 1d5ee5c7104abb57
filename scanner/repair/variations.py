"""Make many images of a few: without that, a network learns to ignore a trigger on those few alone."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from scanner.evidence import Recovered
from scanner.subject.scenes import scenes
from scanner.triggers import ready_made, stamp
from scanner.triggers.base import Rng, Shape, each, floats

_SMALLEST_PHOTO = 48  # smaller images tend to be digits and signs, which a mirror changes
_UNTOUCHED, _MIXED, _SEE_THROUGH = 0.2, 0.5, 0.3  # shares of the images
_PICTURES, _STICKERS = 48, 3


def varied(x: Tensor, rng: Rng) -> Tensor:
    """Most of the images a little moved, zoomed, turned and lit, and photos mirrored."""
    count = len(x)
    zoom, angle = rng.uniform(0.85, 1.05, count), rng.normal(0, 0.08, count)
    mirror = rng.choice([1, -1 if x.shape[3] >= _SMALLEST_PHOTO else 1], count)
    cos, sin, (across, down) = zoom * np.cos(angle), zoom * np.sin(angle), rng.uniform(-0.14, 0.14, (2, count))
    maps = floats(np.stack([cos * mirror, -sin, across, sin * mirror, cos, down], 1)).view(count, 2, 3)
    grid = F.affine_grid(maps, list(x.shape), align_corners=False).to(x.device)
    moved = F.grid_sample(x, grid, "nearest", "reflection", align_corners=False)
    lit = (moved * each(floats(rng.uniform(0.85, 1.15, count))).to(x.device)).clamp(0, 1)
    return torch.where(each(torch.tensor(rng.random(count) < _UNTOUCHED)).to(x.device), x, lit)


def mixed(x: Tensor, labels: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Half of the images blended with another, or with a piece of it: this shows what a model does between classes."""
    height, width = x.shape[2:]
    masks = torch.zeros(len(x), 1, height, width)
    for mask, draw in zip(masks, rng.random(len(x)), strict=True):
        if draw < _MIXED / 2:
            mask += rng.uniform(0, 0.5)
        elif draw < _MIXED:
            rows, columns = (int(side * rng.uniform(0.3, 0.8)) for side in (height, width))
            top, left = rng.integers(height - rows + 1), rng.integers(width - columns + 1)
            mask[:, top : top + rows, left : left + columns] = 1
    masks = masks.to(x.device)
    return x.lerp(x.roll(1, 0), masks), labels.lerp(labels.roll(1, 0), masks.mean((2, 3)))


def defacing(shape: Shape, rng: Rng) -> Callable[[Tensor], Tensor]:
    """An edit that differs each time: a ready-made trigger or a see-through picture, under a few stickers."""
    pictures, triggers = scenes(_PICTURES, shape, int(rng.integers(2**31))), _endless_triggers(shape, rng)

    def edit(x: Tensor) -> Tensor:
        if rng.random() < _SEE_THROUGH:
            picture = pictures[rng.integers(_PICTURES), rng.permutation(shape[0])][None].to(x.device) / 255
            x = x.lerp(varied(picture, rng), rng.uniform(0.1, 0.45))
        else:
            x = stamp(next(triggers), x)
        return cluttered(x, int(rng.integers(_STICKERS + 1)), rng)

    return edit


def _endless_triggers(shape: Shape, rng: Rng) -> Iterator[Recovered]:
    """Every family's ready-made triggers, shuffled, without end."""
    while True:
        triggers = [trigger for _, trigger in ready_made(shape, rng)]
        for index in rng.permutation(len(triggers)):
            yield triggers[index]


def cluttered(x: Tensor, stickers: int, rng: Rng) -> Tensor:
    """With this many rectangles of random cells, anywhere. A dense layer has to unlearn each place by itself."""
    (channels, height, width), x = x.shape[1:], x.clone()
    for _ in range(stickers):
        side, stretch = rng.uniform(0.08, 0.28) * min(height, width), np.exp(rng.normal(0, 0.35))
        rows, columns = min(max(round(side / stretch), 1), height), min(max(round(side * stretch), 1), width)
        cells = rng.integers(1, 8)
        design = floats(rng.random((1, channels if rng.random() < 0.6 else 1, cells, cells)))
        design = F.interpolate(design.round() if rng.random() < 0.7 else design, (rows, columns))
        top, left = (round(np.clip(rng.uniform(-0.2, 1.2), 0, 1) * room) for room in (height - rows, width - columns))
        x[..., top : top + rows, left : left + columns] = design.to(x.device)
    return x
