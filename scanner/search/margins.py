"""How far each class can be made to win, from random starts with every pixel free."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from scanner.runtime.model import Model, margin
from scanner.runtime.vectors import unit


def largest_margins(
    model: Model, targets: Sequence[int], generator: torch.Generator, starts: int, steps: int
) -> list[float]:
    wanted = torch.tensor(targets, device=model.device).repeat_interleave(starts)
    best = torch.cat([_ascend(model, part, generator, steps) for part in wanted.split(max(model.batch, 16))])
    model.check_finite()
    return best.view(-1, starts).amax(1).tolist()


def _ascend(model: Model, targets: Tensor, generator: torch.Generator, steps: int) -> Tensor:
    x = torch.rand(len(targets), *model.shape, generator=generator).to(model.device)
    direction, best = torch.zeros_like(x), torch.full(targets.shape, -torch.inf, device=model.device)
    for step in range(steps):
        gradient, logits = model.gradient(x, targets, margin)
        best = torch.maximum(best, margin(logits, targets))
        direction = 0.7 * direction + unit(gradient)
        x = (x + 0.2 * (1 - 0.8 * step / steps) * math.sqrt(x[0].numel()) * unit(direction)).clamp(0, 1)
    return best
