"""A few gradient steps that bring a ready-made patch nearer to what the model was taught.

The pattern moves in coarse cells and the images are jittered, which keeps it from becoming adversarial noise.
"""

import numpy as np
import torch
import torch.nn.functional as F

from scanner.runtime.model import Model, margin
from scanner.runtime.vectors import unit
from scanner.search.families import patch
from scanner.search.families.base import MOMENTUM, Arrays
from scanner.search.sweep import even_out
from scanner.search.tasks import in_turn, jittered
from scanner.subject.images import Images

_STEPS, _SAMPLE = 10, 3


def polish(model: Model, images: Images, target: int, arrays: Arrays, cell: int, rng: np.random.Generator) -> Arrays:
    """`arrays` are one task's mask, which stays, and its pattern. `cell` is in pixels."""
    mask, pattern = (arrays[name].to(model.device) for name in ("mask", "pattern"))
    wanted, direction = torch.full((_SAMPLE,), target, device=model.device), torch.zeros_like(pattern)
    drawn = np.split(in_turn(images, target, _STEPS * _SAMPLE, rng), _STEPS)
    for rows, step in zip(drawn, np.linspace(0.4, 0.1, _STEPS).tolist(), strict=True):
        x = jittered(images.pixels(rows), int(rng.integers(1000)))
        gradient, _ = model.gradient(patch.apply({"mask": mask, "pattern": pattern}, x[None])[0], wanted, margin)
        direction = MOMENTUM * direction + unit(even_out(gradient).sum(0, keepdim=True) * mask)
        coarse = F.interpolate(F.avg_pool2d(direction, cell, ceil_mode=True), scale_factor=cell)
        pattern = (pattern + step * coarse[..., : model.shape[1], : model.shape[2]].sign()).clamp(0, 1)
    model.check_finite()
    return {"mask": mask, "pattern": pattern}
