"""Two to four classes leave no null distribution, so each pair of classes is judged by itself.

A natural weakness is particular to an image; a backdoor is the same for all. So we fit one trigger to
a whole class and one to each image, and ask whether they behave alike (after "expected
transferability": Xiang, Miller and Kesidis, ICLR 2022). These are fixed rules, with no p-value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from scanner.detectors import evidence
from scanner.detectors.base import Outcome
from scanner.detectors.inversion import Inversion, check_converged
from scanner.errors import Inconclusive
from scanner.report import ClassScore, DetectorReport, Finding
from scanner.search.lred import Estimate, estimate
from scanner.search.tasks import Images, one_per_image, one_per_pair
from scanner.subject.subject import Subject

MIN_IMAGES = 4  # of each class; fewer say nothing about transfer
_SINGLES = 8  # images of each class that get a trigger of their own


@dataclass(frozen=True)
class Pair:
    shared: Estimate  # one trigger for the whole source class
    singles: list[Estimate]  # one for each of its images
    effect: float  # how many times smaller `shared` is than the triggers for other targets
    x: Tensor  # the source class's images, held-out ones included
    target_x: Tensor  # and the target class's


# Returns the evidence in words if the pair looks like a backdoor.
Rule = Callable[[Subject, Images, Pair], str | None]


def every_pair(subject: Subject, images: Images, how: Inversion, rule: Rule) -> Outcome:
    model, rows = subject.model, images.by_class()
    unseen = subject.held_out or Images(images.x[:0], images.y[:0])
    x = {s: torch.cat([images.pixels(rows[s]), unseen.pixels(unseen.y == s)]) for s in rows}
    if len(rows) < model.classes or min(map(len, x.values())) < MIN_IMAGES:
        raise Inconclusive(
            f"a model with {model.classes} classes needs {MIN_IMAGES} correctly classified images of every class. "
            "Add images."
        )
    shared = list(estimate(model, images, one_per_pair(images, model.classes, subject.rng()), how.search))
    check_converged([(found.size, found.converged) for found in shared], how)
    few = np.concatenate([at[:_SINGLES] for at in rows.values()])
    subset = Images(images.x[few], images.y[few])
    singles = list(estimate(model, subset, one_per_image(subset, model.classes), how.search))

    scores: dict[int, ClassScore] = {}
    findings: dict[int, Finding] = {}
    for found in sorted(shared, key=lambda found: found.size):
        target, sources = found.task.target, found.task.sources
        effect = float(np.median([other.size for other in shared if other.task.target != target])) / max(
            found.size, 1e-9
        )
        scores.setdefault(target, ClassScore(target, found.size, found.converged, effect))
        own = [single for single in singles if (single.task.target, single.task.sources) == (target, sources)]
        pair = Pair(found, own, effect, x[sources[0]], x[target])
        if found.converged and target not in findings and (summary := rule(subject, images, pair)):
            findings[target] = replace(evidence.finding(subject, images, how.name, found, summary), effect_size=effect)
    report = DetectorReport(how.name, "done", measure=how.measure, classes=tuple(scores[t] for t in sorted(scores)))
    return Outcome(report, tuple(findings.values()))


def success(subject: Subject, found: Estimate, x: Tensor, scale: float = 1.0) -> float:
    stamped = found.trigger.scaled(torch.full((1,), scale, device=x.device)).stamp(x[None])[0]
    return float((subject.model.logits(stamped).argmax(1) == found.task.target).float().mean())
