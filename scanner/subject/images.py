"""Labelled pixels, as the model sees them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Images:
    x: Tensor  # uint8, NCHW
    y: np.ndarray

    def pixels(self, rows: Tensor | np.ndarray | slice = slice(None)) -> Tensor:
        return self.x[rows] / 255

    def by_class(self) -> dict[int, np.ndarray]:
        return {int(label): np.flatnonzero(self.y == label) for label in np.unique(self.y)}

    def __getitem__(self, rows: np.ndarray) -> "Images":
        return Images(self.x[rows], self.y[rows])

    def joined(self, other: "Images") -> "Images":
        return Images(torch.cat([self.x, other.x]), np.concatenate([self.y, other.y]))

    def to(self, device: torch.device) -> "Images":
        return Images(self.x.to(device), self.y)
