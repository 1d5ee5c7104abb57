"""Fit triggers of a fixed size in a few steps. The images are jittered, so that a trigger cannot fit their pixels.

`rows` is (task, step, image): the images that each task's trigger is fitted on.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from scanner.evidence import Recovered
from scanner.runtime.vectors import unit
from scanner.search.sweep import Climb, even_out
from scanner.search.tasks import jittered
from scanner.subject.images import Images
from scanner.triggers import patch
from scanner.triggers.base import MOMENTUM, Rng, Trigger


def fitted(
    climb: Climb,
    images: Images,
    rows: np.ndarray,
    targets: Sequence[int],
    kind: type[Trigger],
    sizes: Sequence[float],
    rng: Rng,
) -> list[Recovered]:
    """From nothing, with one step at each of the sizes."""
    channels, height, width = images.x.shape[1:]
    trigger = kind.start(len(targets), (channels, height, width), images.x.device)
    for step, size in enumerate(sizes):
        x = _drawn(images, rows[:, step], rng)
        trigger = trigger.toward(x, _uphill(climb, trigger.stamp(x), targets), size)
    return [trigger[task : task + 1].recovered() for task in range(len(targets))]


def refined(
    climb: Climb,
    images: Images,
    rows: np.ndarray,
    targets: Sequence[int],
    starts: Sequence[Recovered],
    cells: int,
    rng: Rng,
) -> list[Recovered]:
    """From patches, whose masks stay. Their patterns move in coarse cells, so they cannot become adversarial noise."""
    mask, pattern = (
        torch.from_numpy(np.stack([start.arrays[name] for start in starts])).to(images.x.device)
        for name in ("mask", "pattern")
    )
    height, width = pattern.shape[2:]
    cell, direction = max(round(min(height, width) / cells), 1), torch.zeros_like(pattern)
    for step, stride in enumerate(np.linspace(0.4, 0.1, rows.shape[1]).tolist()):
        stamped = patch.apply({"mask": mask, "pattern": pattern}, _drawn(images, rows[:, step], rng))
        direction = MOMENTUM * direction + unit(_uphill(climb, stamped, targets).sum(1) * mask)
        coarse = F.interpolate(F.avg_pool2d(direction, cell, ceil_mode=True), scale_factor=cell)
        pattern = (pattern + stride * coarse[..., :height, :width].sign()).clamp(0, 1)
    return [patch.FAMILY.recovered({"mask": mask[task:], "pattern": pattern[task:]}) for task in range(len(targets))]


def _drawn(images: Images, rows: np.ndarray, rng: Rng) -> Tensor:
    return jittered(images.pixels(rows.flatten()), int(rng.integers(1000))).unflatten(0, rows.shape)


def _uphill(climb: Climb, stamped: Tensor, targets: Sequence[int]) -> Tensor:
    wanted = torch.tensor(targets, device=stamped.device).repeat_interleave(stamped.shape[1])
    gradient, _ = climb(stamped.flatten(0, 1), wanted)
    return even_out(gradient).view_as(stamped)
