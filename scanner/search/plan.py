"""Which classes to search in full. With many, that is a few suspects and a random sample to compare them with."""

from collections.abc import Sequence

import numpy as np
import torch

from scanner.catalogue import DETECTORS
from scanner.evidence import Measurement
from scanner.runtime.vectors import length
from scanner.search import probes
from scanner.search.families import additive, patch, wave
from scanner.search.margins import largest_margins
from scanner.search.open_targets import common_target
from scanner.search.sweep import sweep
from scanner.settings import Settings
from scanner.subject.subject import Subject

_SEARCHED, _SEARCHED_ON_PHOTOS = 13, 10  # classes, of which up to half are suspects
_SCREENED = 64  # classes that get a few steps of their own
_RESTARTS = 3


def searched_count(classes: int, settings: Settings, photos: bool) -> int:
    """Screening needs images."""
    if settings.effort == "thorough" or not settings.images:
        return classes
    return min(classes, _SEARCHED_ON_PHOTOS if photos else _SEARCHED)


def work(names: list[str], classes: int, settings: Settings, photos: bool) -> int:
    """The image-gradients that a scan with these detectors typically takes."""
    searched = searched_count(classes, settings, photos)
    screening = _screening(classes) if searched < classes and "probe" not in names else 0
    return screening + sum(DETECTORS[name].work(searched, photos) for name in names)


def _screening(classes: int) -> int:
    return 110 * min(classes, _SCREENED)


def targets(subject: Subject, evidence: Sequence[Measurement] = ()) -> list[int]:
    """The probes, if they are in the evidence, have screened every class already."""
    classes, rng = subject.model.classes, subject.rng()
    searched = searched_count(classes, subject.settings, subject.photos)
    if searched == classes or subject.fit is None:
        return list(range(classes))
    if probed := [one for one in evidence if one.detector == "probe" and not one.doubt]:
        rankings = _by_probes(probed[0]) + _by_weights(subject)
    else:
        subject.model.clock.begin("screening", _screening(classes))
        rankings = _rankings(subject, _candidates(subject))
    # A class earns 1 for a first place, 1/2 for a second, and so on.
    merit = np.zeros(classes)
    for ranking in rankings:
        merit[ranking] += 1 / np.arange(1, len(ranking) + 1)
    suspects = np.argsort(-merit, kind="stable")[: searched // 2].tolist()
    others = [int(target) for target in rng.permutation(classes) if target not in suspects]
    return sorted(suspects + others[: searched - len(suspects)])


def _by_probes(probed: Measurement) -> list[list[int]]:
    """The classes by their best push from stickers, and from any probe."""
    series = probed.series()
    pushes = {kind: [reading.value for reading in series[f"probe/{kind}"]] for kind in probes.KINDS}
    scores = np.array(pushes["sticker"]), np.max(list(pushes.values()), axis=0)
    return [np.argsort(-score, kind="stable").tolist() for score in scores]


def _by_weights(subject: Subject) -> list[list[int]]:
    if subject.guide is None:
        return []
    scores = length(subject.guide.spare), subject.guide.weights.sum(1)
    return [score.argsort(descending=True).tolist() for score in scores]


def _candidates(subject: Subject) -> list[int]:
    """The winners of searches for any common target, each barring the earlier ones; then by the last layer."""
    assert subject.fit
    model, rng = subject.model, subject.rng()
    if model.classes <= _SCREENED:
        return list(range(model.classes))
    chosen: list[int] = []
    for family in (patch.Family, additive.Family) * _RESTARTS:
        chosen.append(common_target(model, subject.fit, family, chosen, rng))
    for row in zip(*(_by_weights(subject) or [rng.permutation(model.classes).tolist()]), strict=True):
        chosen += row
    return list(dict.fromkeys(chosen))[:_SCREENED]


def _rankings(subject: Subject, candidates: list[int]) -> list[list[int]]:
    """The candidates, most suspicious first, by each of several short searches."""
    assert subject.fit
    model, rng = subject.model, subject.rng()
    guided = subject.guide.gradient if subject.guide else model.gradient
    scores = [largest_margins(model, candidates, subject.generator(), starts=1, steps=16)]
    for family, climb in ((patch.Family, model.gradient), (additive.Family, model.gradient), (wave.Family, guided)):
        swept = sweep(model, climb, subject.fit, family, candidates, rng, steps=10, sample=3)
        scores.append([result.success for result in swept])
    rankings = [[candidates[i] for i in torch.tensor(score).argsort(descending=True).tolist()] for score in scores]
    return rankings + _by_weights(subject)
