"""What the searches need of a trigger. Every tensor has one row for each task; images are (task, image, C, H, W)."""

from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from scanner.runtime.vectors import rms, unit

MOMENTUM = 0.6
Shape = tuple[int, int, int]
Arrays = dict[str, Tensor]
Saved = dict[str, np.ndarray]  # one trigger's arrays


def each(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, 1, 1)


@dataclass(frozen=True)
class Trigger:
    """Triggers for several tasks at once, with what their search needs to take the next step."""

    SWEEP: ClassVar[tuple[float, float]]  # the first and the last size that a sweep tries, in the family's own unit

    @classmethod
    def start(cls, tasks: int, shape: Shape, device: torch.device) -> Self:
        raise NotImplementedError

    def arrays(self) -> Arrays:
        """What a user needs to apply it, by the name that it is saved under."""
        raise NotImplementedError

    def stamp(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def toward(self, x: Tensor, gradient: Tensor, size: float) -> Self:
        """Move uphill and take this size, given the gradient at the stamped images."""
        raise NotImplementedError

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[rows].clone() for name in self._tensors()})

    def join(self, others: list[Self]) -> Self:
        """These rows, followed by those of the others."""
        parts = (self, *others)
        return replace(self, **{name: torch.cat([getattr(part, name) for part in parts]) for name in self._tensors()})

    def _tensors(self) -> list[str]:
        return [field.name for field in fields(self) if isinstance(getattr(self, field.name), Tensor)]


@dataclass(frozen=True)
class Growing(Trigger):
    """A trigger that chooses its own size, as L-RED's loop needs."""

    warm_up: ClassVar[int] = 0  # steps with uniform weights, before the stopping rule applies

    @property
    def limit(self) -> float:
        """The size past which this is no longer a trigger, and the search gives up."""
        raise NotImplementedError

    @property
    def size(self) -> Tensor:
        raise NotImplementedError

    def scaled(self, factor: Tensor) -> Self:
        raise NotImplementedError

    def step(self, x: Tensor, gradient: Tensor, success: Tensor, iteration: int) -> Self:
        """Move uphill, given the gradient at the stamped images and the share of them that it fooled."""
        raise NotImplementedError


@dataclass(frozen=True)
class Narrow(Trigger):
    """A trigger of few free numbers. A subclass says how they start and how they stamp; autograd does the rest."""

    numbers: Tensor  # (task, a, b, c)
    direction: Tensor
    shape: Shape

    @classmethod
    def of(cls, numbers: Tensor, shape: Shape, device: torch.device) -> Self:
        return cls(numbers.to(device), torch.zeros_like(numbers, device=device), shape)

    def toward(self, x: Tensor, gradient: Tensor, size: float) -> Self:
        with torch.enable_grad():
            numbers = self.numbers.detach().requires_grad_()
            (uphill,) = torch.autograd.grad(replace(self, numbers=numbers).stamp(x), numbers, gradient)
        direction = MOMENTUM * self.direction + unit(uphill)
        return replace(self, numbers=self.moved(direction / each(rms(direction)), size), direction=direction)

    def moved(self, uphill: Tensor, size: float) -> Tensor:
        """The numbers after a step. By default their root mean square, which is 1 for `uphill`, is the size."""
        numbers = self.numbers + 0.5 * size * uphill
        return numbers * each((size / rms(numbers)).clamp(max=1))
