"""A search that chooses its target as it goes, at a cost that does not grow with the classes."""

from collections.abc import Collection

import numpy as np
import torch

from scanner.runtime.model import Model
from scanner.search.families.base import Trigger
from scanner.search.sweep import even_out, sizes
from scanner.search.tasks import in_turn
from scanner.subject.images import Images

_MEMORY = 0.7  # of the running mean of how far each class rises


def common_target(
    model: Model, images: Images, family: type[Trigger], barred: Collection[int], rng: np.random.Generator
) -> int:
    """The class that one trigger raises most, over images of all classes."""
    steps, sample = 16, 8
    trigger = family.start(1, model.shape, model.device)
    rises = torch.zeros(model.classes, device=model.device)
    rises[list(barred)] = -torch.inf
    for size, rows in zip(
        sizes(family, steps), np.split(in_turn(images, None, steps * sample, rng), steps), strict=True
    ):
        x = images.pixels(rows)
        before, wanted = model.logits(x).log_softmax(1), (2 * rises).softmax(0)

        def objective(logits: torch.Tensor, _: torch.Tensor, wanted: torch.Tensor = wanted) -> torch.Tensor:
            return logits.log_softmax(1) @ wanted

        gradient, logits = model.gradient(trigger.stamp(x[None])[0], torch.zeros(sample), objective)
        rises = _MEMORY * rises + (1 - _MEMORY) * (logits.log_softmax(1) - before).mean(0).nan_to_num(0)
        trigger = trigger.toward(x[None], even_out(gradient)[None], size)
    return int(rises.argmax())
