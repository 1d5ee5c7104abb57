"""A see-through picture to search for. A free mask would rather turn into scattered marks."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from scanner.runtime.vectors import rms
from scanner.triggers import patch
from scanner.triggers.base import Arrays, Narrow, Shape, each

_OPACITY = 0.2


class Blend(Narrow):
    """The numbers are the picture less mid-grey, so its size is its contrast."""

    family = patch.FAMILY

    @classmethod
    def start(cls, tasks: int, shape: Shape, device: torch.device) -> Self:
        return cls.of(torch.zeros(tasks, *shape), shape, device)

    def arrays(self) -> Arrays:
        return {"mask": torch.full_like(self.numbers[:, :1], _OPACITY), "pattern": 0.5 + self.numbers}

    def moved(self, uphill: Tensor, size: float) -> Tensor:
        """Pictures are smoother than gradients."""
        smooth = uphill
        for _ in range(2):
            smooth = F.avg_pool2d(F.pad(smooth, (1, 1, 1, 1)), 3, 1)
        return super().moved(0.7 * smooth / each(rms(smooth)) + 0.35 * uphill, size).clamp(-0.5, 0.5)
