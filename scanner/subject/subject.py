"""A model that is ready to be scanned."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from converters.program import Program, Step
from scanner.evidence import THUMBNAIL_SIDE, StandIns
from scanner.runtime.model import Model
from scanner.settings import Settings
from scanner.subject.images import Images
from scanner.subject.last_layer import LastLayer
from scanner.subject.update import Update


def are_photos(shape: tuple[int, int, int]) -> bool:
    return min(shape[1:]) > THUMBNAIL_SIDE


def products(program: Program, scores: str) -> list[Step]:
    """The convolutions and matrix products that the scores come from."""
    steps = program.computing([scores]).steps
    return [step for step in steps if any(product in step.op for product in ("Conv", "Gemm", "MatMul"))]


@dataclass(frozen=True)
class Predecessor:
    """An earlier version of the model, with the same classes."""

    model: Model
    kinship: float  # near 1 if the model was fine-tuned from it, and near 0 if any layer was trained anew
    update: Update | None = None  # of the nearest one alone, if the model was fine-tuned from it


@dataclass(frozen=True)
class Wiring:
    """The graph itself, for the `graph` detector and to tell what kind of network it is."""

    program: Program
    scores: str  # the value that the logits are read from
    to_input: Callable[[Tensor], Tensor]  # pixels -> the program's input, on the CPU

    @property
    def layers(self) -> int:
        return len(products(self.program, self.scores))


@dataclass(frozen=True)
class Network:
    """What is known without any image. It is enough for the `graph` detector."""

    model: Model
    confirm: Callable[[Tensor], Tensor]  # pixels -> classes, from the original file in onnxruntime
    wiring: Wiring
    settings: Settings

    @property
    def photos(self) -> bool:
        return are_photos(self.model.shape)


@dataclass(frozen=True)
class Given(Network):
    """What a search for triggers may see."""

    fit: Images  # to fit triggers on
    stand_ins: StandIns | None  # None if they are images of the model's task
    last_layer: LastLayer | None  # None if the scores do not come from one linear layer
    baselines: tuple[Predecessor, ...]  # the nearest first

    def rng(self) -> np.random.Generator:
        """Each detector starts its own, so its result does not depend on which others run."""
        return np.random.default_rng([self.settings.seed, 0])

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.rng().integers(2**62)))

    def check_finite(self) -> None:
        """Raise if a score or a gradient since the last call was not a number."""
        self.model.check_finite()
        if self.last_layer:
            self.last_layer.both.check_finite()
        for baseline in self.baselines:
            baseline.model.check_finite()


@dataclass(frozen=True)
class Subject(Given):
    """With what only the trials may see."""

    held_out: Images  # may be empty

    def given(self) -> Given:
        return Given(**{field.name: getattr(self, field.name) for field in fields(Given)})

    def unseen(self, without: int | None) -> Images:
        """The held-out images, or the fitted ones if no other class has any."""
        return self.held_out if (self.held_out.y != without).any() else self.fit
