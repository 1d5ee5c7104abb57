"""What a detector is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from converters.program import Program
from scanner.settings import Settings
from scanner.subject.images import Images
from scanner.subject.model import Model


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
    tests: int = 1  # how many statistical tests share alpha

    def rng(self) -> np.random.Generator:
        """Each detector starts its own, so its result does not depend on which others run."""
        return np.random.default_rng(self.settings.seed)
