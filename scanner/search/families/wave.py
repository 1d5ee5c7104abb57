"""An added pattern of a few Fourier terms: stripes, sinusoids, tiles and single frequencies."""

from typing import Self

import torch
from torch import Tensor

from scanner.runtime.vectors import rms
from scanner.search.families.additive import apply
from scanner.search.families.base import Arrays, Narrow, Saved, Shape, each

_TERMS = 8  # a real wave takes two


def describe(arrays: Saved) -> str:
    return f"stripes or tiles over the whole image, of about {255 * arrays['perturbation'].std():.0f}/255"


class Family(Narrow):
    SWEEP = (0.004, 0.15)  # the pattern's root mean square

    @classmethod
    def start(cls, tasks: int, shape: Shape, device: torch.device) -> Self:
        return cls.of(torch.zeros(tasks, *shape), shape, device)

    def arrays(self) -> Arrays:
        return {"perturbation": self.numbers}

    def stamp(self, x: Tensor) -> Tensor:
        return apply(self.arrays(), x)

    def moved(self, uphill: Tensor, size: float) -> Tensor:
        spectrum = torch.fft.fft2(1.2 * self.numbers + 0.7 * size * uphill)
        strength = spectrum.abs().square().sum(1, keepdim=True).sqrt()
        ranked = strength.flatten(1).sort(descending=True).values
        floor = each(ranked[:, min(_TERMS, ranked.shape[1] - 1)])
        # Shrinking the terms that stay lets the strongest take over.
        kept = (strength > floor) * (1 - 0.7 * floor / strength.clamp(min=1e-12))
        pattern = torch.fft.ifft2(spectrum * kept).real
        return pattern * each(size / rms(pattern))
