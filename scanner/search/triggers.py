"""Additive and patch triggers, for several tasks at once.

Every tensor has one row for each task. Images are (task, image, C, H, W).
"""

import math
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from scanner.subject.vectors import length, unit

MOMENTUM = 0.6


def _each(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, 1, 1)


@dataclass(frozen=True)
class Trigger:
    """`x * (1 - mask) + pattern`, clipped to [0, 1], with what its search needs to take the next step."""

    warm_up: ClassVar[int] = 0  # steps with uniform weights, before the stopping rule applies

    @classmethod
    def start(cls, tasks: int, shape: tuple[int, int, int], device: torch.device) -> Self:
        raise NotImplementedError

    @property
    def limit(self) -> float:
        """The size past which this is no longer a trigger, and the search gives up."""
        raise NotImplementedError

    @property
    def size(self) -> Tensor:
        raise NotImplementedError

    def stamp(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def scaled(self, factor: Tensor) -> Self:
        raise NotImplementedError

    def step(self, x: Tensor, gradient: Tensor, success: Tensor, iteration: int) -> Self:
        """Move uphill, given the gradient at the stamped images and the share of them that it fooled."""
        raise NotImplementedError

    def arrays(self) -> dict[str, Tensor]:
        """What a user needs to apply it, by the name that it is saved under."""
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
class Additive(Trigger):
    """clip(x + v), sized by the L2 norm of v."""

    v: Tensor
    direction: Tensor
    delta: float | None = None  # the paper's constant step, without momentum

    GROWTH: ClassVar[float] = 0.16  # of the current norm, while nothing is fooled
    MIN_STEP: ClassVar[float] = 0.015

    @classmethod
    def start(cls, tasks: int, shape: tuple[int, int, int], device: torch.device, delta: float | None = None) -> Self:
        zero = torch.zeros(tasks, *shape, device=device)
        return cls(zero, zero, delta)

    @property
    def limit(self) -> float:
        return 0.5 * math.sqrt(math.prod(self.v.shape[1:]))

    @property
    def size(self) -> Tensor:
        return length(self.v)

    def stamp(self, x: Tensor) -> Tensor:
        return (x + self.v[:, None]).clamp_(0, 1)

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, v=self.v * _each(factor))

    def step(self, x: Tensor, gradient: Tensor, success: Tensor, iteration: int) -> Self:
        unclipped = (x + self.v[:, None] - 0.5).abs_() <= 0.5
        uphill = unit((gradient * unclipped).sum(1))
        if self.delta:
            return replace(self, v=self.v + self.delta * uphill)
        direction = MOMENTUM * self.direction + uphill
        delta = (self.GROWTH * self.size).clamp(min=self.MIN_STEP) * (1 - 0.6 * success)
        return replace(self, v=self.v + _each(delta) * unit(direction), direction=direction)

    def arrays(self) -> dict[str, Tensor]:
        return {"perturbation": self.v}


@dataclass(frozen=True)
class Patch(Trigger):
    """x * (1 - m) + u * m, sized by the L1 norm of m: projected gradient ascent under a budget on that norm.

    The mask starts as a veil over the whole image and is squeezed during the warm-up; only then does
    the budget grow. A mask grown from nothing misses triggers on dark backgrounds, where the gradient
    is zero until most of the trigger is in place.
    """

    m: Tensor
    u: Tensor
    budget: Tensor
    m_direction: Tensor
    u_direction: Tensor
    pace: Tensor  # scales every step; below 1 only after steps have overshot

    warm_up: ClassVar[int] = 36
    VEIL: ClassVar[float] = 0.15
    MOMENTUM: ClassVar[float] = 0.8

    @classmethod
    def start(cls, tasks: int, shape: tuple[int, int, int], device: torch.device) -> Self:
        m = torch.full((tasks, 1, *shape[1:]), cls.VEIL, device=device)
        u = torch.full((tasks, *shape), 0.5, device=device)
        return cls(m, u, m.sum((1, 2, 3)), torch.zeros_like(m), torch.zeros_like(u), m.new_ones(tasks))

    @property
    def limit(self) -> float:
        return 0.4 * math.prod(self.m.shape[1:])

    @property
    def size(self) -> Tensor:
        return self.m.sum((1, 2, 3))

    def stamp(self, x: Tensor) -> Tensor:
        return torch.lerp(x, self.u[:, None], self.m[:, None])

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, m=self.m * _each(factor))

    def step(self, x: Tensor, gradient: Tensor, success: Tensor, iteration: int) -> Self:
        gradient = gradient / _each(length(gradient.sum(1)).clamp(min=1e-20))[:, None]
        # On a very sensitive model, full steps only swing to and fro. So slow down while the gradient points back.
        agreement = (unit(gradient.sum(1) * self.m) * unit(self.u_direction * self.m)).sum((1, 2, 3))
        pace = (self.pace * torch.where(agreement < -0.1, 0.7, 1.15)).clamp(0.1, 1)
        # The colours move everywhere, also outside the mask, so that each pixel is ready to join it.
        u_direction = self.MOMENTUM * self.u_direction + gradient.sum(1)
        u = (self.u + _each(pace) * (0.25 if iteration < 10 else 0.1) * u_direction.sign()).clamp(0, 1)
        m_direction = self.MOMENTUM * self.m_direction + (gradient * (u[:, None] - x)).sum((1, 2))[:, None]
        works = success >= 0.6
        if iteration < self.warm_up:
            budget = self.budget / torch.where(works, 1.2, 1.04 if iteration > 5 else 1.0)
        else:
            budget = self.budget * torch.where(works, 1.04, 1.08)
        delta = (0.6 - 0.2 * min(iteration / self.warm_up, 1)) * budget.sqrt() * pace
        m = project(self.m + _each(delta) * unit(m_direction), budget)
        return replace(self, m=m, u=u, budget=budget, m_direction=m_direction, u_direction=u_direction, pace=pace)

    def arrays(self) -> dict[str, Tensor]:
        return {"mask": self.m, "pattern": self.u}


def project(m: Tensor, budget: Tensor) -> Tensor:
    """The nearest masks in [0, 1] whose sums are within budget: lower every pixel by a level found by bisection."""
    low, high = torch.zeros_like(budget), m.amax((1, 2, 3)).clamp(min=0)
    for _ in range(16):
        level = (low + high) / 2
        over = (m - _each(level)).clamp_(0, 1).sum((1, 2, 3)) > budget
        low, high = torch.where(over, level, low), torch.where(over, high, level)
    return (m - _each(high)).clamp_(0, 1)
