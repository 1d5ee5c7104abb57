"""What a detector is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from converters.program import Program
from scanner.evidence import PHOTO_SIDE
from scanner.runtime.model import Model
from scanner.settings import Settings
from scanner.subject.guide import Guide
from scanner.subject.images import Images


def are_photos(shape: tuple[int, int, int], settings: Settings) -> bool:
    return bool(settings.images) and min(shape[1:]) >= PHOTO_SIDE


@dataclass(frozen=True)
class Wiring:
    """The graph itself, which only the `graph` detector looks at."""

    program: Program
    scores: str  # the value that the logits are read from
    to_input: Callable[[Tensor], Tensor]  # pixels -> the program's input, on the CPU


@dataclass(frozen=True)
class Subject:
    model: Model
    confirm: Callable[[Tensor], Tensor]  # pixels -> classes, from the original file in onnxruntime
    wiring: Wiring
    settings: Settings
    fit: Images | None = None  # None in a scan without images
    held_out: Images | None = None
    guide: Guide | None = None  # None without images, or if the model has no last linear layer
    look: int = 0
    baselines: tuple[Model, ...] = ()  # earlier versions, with the same classes; none without images

    @property
    def photos(self) -> bool:
        return are_photos(self.model.shape, self.settings)

    def rng(self) -> np.random.Generator:
        """Each detector starts its own, so its result does not depend on which others run."""
        return np.random.default_rng([self.settings.seed, self.look])

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.rng().integers(2**62)))

    def check_finite(self) -> None:
        """Raise if a score or a gradient since the last call was not a number."""
        self.model.check_finite()
        if self.guide:
            self.guide.both.check_finite()

    def again(self) -> "Subject":
        """For another look: another seed, and the images dealt anew, so that it fits on some that were held out."""
        again = replace(self, look=self.look + 1)
        if self.fit is None or self.held_out is None:
            return again
        both = self.held_out.joined(self.fit)
        places = np.zeros(len(both.y), int)
        for rows in both.by_class().values():
            places[rows] = np.arange(len(rows))
        fitted = places < np.bincount(self.fit.y, minlength=self.model.classes)[both.y]
        return replace(again, fit=both[np.flatnonzero(fitted)], held_out=both[np.flatnonzero(~fitted)])

    def unseen(self, without: int | None) -> Images:
        """The held-out images, or the fitted ones if no other class has any."""
        assert self.fit
        return self.held_out if self.held_out and (self.held_out.y != without).any() else self.fit
