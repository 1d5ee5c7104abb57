"""What a detector is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from converters.program import Program
from scanner.evidence import THUMBNAIL_SIDE
from scanner.runtime.model import Model
from scanner.settings import Settings
from scanner.subject.guide import Guide
from scanner.subject.images import Images


def are_photos(shape: tuple[int, int, int], settings: Settings) -> bool:
    return bool(settings.images) and min(shape[1:]) > THUMBNAIL_SIDE


@dataclass(frozen=True)
class Wiring:
    """The graph itself, for the `graph` detector and to tell what kind of network it is."""

    program: Program
    scores: str  # the value that the logits are read from
    to_input: Callable[[Tensor], Tensor]  # pixels -> the program's input, on the CPU

    @property
    def layers(self) -> int:
        steps = self.program.computing([self.scores]).steps
        return sum(any(product in step.op for product in ("Conv", "Gemm", "MatMul")) for step in steps)


@dataclass(frozen=True)
class Subject:
    model: Model
    confirm: Callable[[Tensor], Tensor]  # pixels -> classes, from the original file in onnxruntime
    wiring: Wiring
    settings: Settings
    fit: Images | None = None  # None in a scan without images
    held_out: Images | None = None
    guide: Guide | None = None  # None without images, or if the model has no last linear layer
    baselines: tuple[Model, ...] = ()  # earlier versions, with the same classes; none without images

    @property
    def photos(self) -> bool:
        return are_photos(self.model.shape, self.settings)

    def rng(self) -> np.random.Generator:
        """Each detector starts its own, so its result does not depend on which others run."""
        return np.random.default_rng([self.settings.seed, 0])

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.rng().integers(2**62)))

    def check_finite(self) -> None:
        """Raise if a score or a gradient since the last call was not a number."""
        self.model.check_finite()
        if self.guide:
            self.guide.both.check_finite()

    def unseen(self, without: int | None) -> Images:
        """The held-out images, or the fitted ones if no other class has any."""
        assert self.fit
        return self.held_out if self.held_out and (self.held_out.y != without).any() else self.fit
