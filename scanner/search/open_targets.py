"""Searches that choose their targets as they go, at a cost that does not grow with the classes."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from scanner.search.families.base import Trigger
from scanner.search.sweep import even_out, sizes
from scanner.search.tasks import in_turn
from scanner.subject.images import Images
from scanner.subject.model import Model

_SOURCES = 12  # classes that a map is fitted on
_FLOOR = 0.03  # the weight of a class that does not follow at all
_MEMORY = 0.7  # of the running mean of where each class goes


@dataclass(frozen=True)
class Map:
    pairs: tuple[tuple[int, int], ...]
    trigger: Trigger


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


def maps(
    model: Model, images: Images, family: type[Trigger], tried: list[float], rng: np.random.Generator
) -> list[Map]:
    """One trigger that sends each source class to a wrong class of its own: its state after every step.

    No two sources may share a target. A clean model's triggers send most classes to one or two, so that
    rule makes them expensive and leaves an all-to-all backdoor cheap.
    """
    rows = images.by_class()
    sources = sorted(rng.permutation(list(rows))[:_SOURCES].tolist())
    each = 2 if len(sources) > 6 else 12 // len(sources)
    drawn = np.stack([np.resize(rng.permutation(rows[s]), each * len(tried)) for s in sources])
    own = np.eye(model.classes, dtype=bool)[sources]
    trigger = family.start(1, model.shape, model.device)
    going, targets, found = np.zeros(own.shape), None, []
    following = torch.zeros(len(sources))
    for size, picks in zip(tried, np.split(drawn, len(tried), axis=1), strict=True):
        x = images.pixels(picks.flatten())[None]
        if targets is None or len(found) < len(tried) // 4:  # at first, any wrong class will do
            labels = torch.tensor(sources, device=model.device).repeat_interleave(each)
            gradient, logits = model.gradient(trigger.stamp(x)[0], labels, _away)
        else:
            labels = torch.tensor(targets, device=model.device).repeat_interleave(each)
            gradient, logits = model.gradient(trigger.stamp(x)[0], labels)
        scores = logits.nan_to_num(0).view(len(sources), each, -1).cpu()
        wrong = scores.masked_fill(torch.tensor(own)[:, None], -torch.inf).softmax(2).mean(1)
        going = _MEMORY * going + (1 - _MEMORY) * wrong.numpy()
        targets = linear_sum_assignment(np.where(own, -1e9, going), maximize=True)[1].tolist()
        # As with L-RED's weights, the classes that follow count for more: the others may be no part of the map.
        chances = scores.softmax(2).mean(1)[range(len(sources)), targets]
        following = _MEMORY * following + (1 - _MEMORY) * chances
        weights = (following + _FLOOR).repeat_interleave(each).to(model.device)
        trigger = trigger.toward(x, (even_out(gradient) * weights[:, None, None, None])[None], size)
        found.append(Map(tuple(zip(sources, targets, strict=True)), trigger))
    return found


def _away(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """The log of the chance of any other class."""
    return logits.scatter(1, labels[:, None], -torch.inf).logsumexp(1) - logits.logsumexp(1)
