"""MM-BD (Wang et al., IEEE S&P 2024): a backdoor's target can win by far more than any other class."""

import math

import numpy as np
import torch
from torch import Tensor

from scanner.detectors.base import Outcome, judge
from scanner.errors import Inconclusive
from scanner.report import Finding
from scanner.subject.model import Model, margin
from scanner.subject.subject import Subject
from scanner.subject.vectors import unit
from scanner.verdict.statistics import MIN_CLASSES

THRESHOLD = 2.6
STARTS = 4  # with normalised steps and momentum, different starts end close together
STEPS = 50


def run(subject: Subject) -> Outcome:
    model, generator = subject.model, torch.Generator().manual_seed(subject.settings.seed)
    if model.classes < MIN_CLASSES:
        raise Inconclusive(
            f"the margin test needs {MIN_CLASSES} classes, and the model has {model.classes}. Give --images."
        )
    targets = torch.arange(model.classes, device=model.device).repeat_interleave(STARTS)
    best = torch.cat([_ascend(model, part, generator) for part in targets.split(max(model.batch, 16))])
    model.check_finite()
    margins = best.view(-1, STARTS).amax(1).tolist()
    if np.median(margins) <= 0:
        raise Inconclusive(
            "no input reaches most classes, so the input range is likely wrong. Give --preprocess or --images."
        )
    scores = [(value, True) for value in margins]
    report, suspects = judge(subject, "margin", "largest logit margin", scores, np.maximum(margins, 1e-3), THRESHOLD)
    summary = "This class can be made to win by {:.1f} times the margin that other classes reach."
    return Outcome(
        report,
        tuple(
            Finding("margin", s.index, (), s.p_value, summary.format(s.effect), effect_size=s.effect) for s in suspects
        ),
    )


def _ascend(model: Model, targets: Tensor, generator: torch.Generator) -> Tensor:
    x = torch.rand(len(targets), *model.shape, generator=generator).to(model.device)
    direction, best = torch.zeros_like(x), torch.full(targets.shape, -torch.inf, device=model.device)
    for step in range(STEPS):
        gradient, logits = model.gradient(x, targets, margin)
        best = torch.maximum(best, margin(logits, targets))
        direction = 0.7 * direction + unit(gradient)
        x = (x + 0.2 * (1 - 0.8 * step / STEPS) * math.sqrt(x[0].numel()) * unit(direction)).clamp(0, 1)
    return best
