"""Run L-RED's loop for every target, then try the smallest triggers on unseen images."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.detectors import traits
from scanner.evidence import FEW, Reading
from scanner.search.lred import Estimate, Search, estimate
from scanner.search.tasks import Task, one_per_image
from scanner.subject.subject import Subject

_SINGLES = 4  # images that get a trigger of their own


def invert(subject: Subject, name: str, tasks: list[Task], search: Search) -> Iterator[Reading]:
    assert subject.fit
    family = DETECTORS[name].family
    assert family
    smallest: dict[tuple[str, int], float] = {}
    leaders: dict[str, list[tuple[Reading, Estimate]]] = {}
    for found in estimate(subject.model, subject.fit, tasks, search):
        series, target = name if found.weighted else f"{name}/uniform", found.task.target
        if subject.photos:
            series = f"{name}/photo"
        if found.size >= smallest.get((series, target), np.inf):
            continue
        smallest[series, target] = found.size
        weights = dict(zip(found.task.sources, found.weights, strict=True))
        reading = Reading(series, target, found.size, found.converged)
        rivals = [entry for entry in leaders.get(series, []) if entry[0].target != target]
        entry = replace(reading, trigger=traits.recovered(family, found.trigger.arrays(), weights)), found
        leaders[series] = sorted([*rivals, entry], key=lambda entry: entry[0].value)[: traits.LEADERS]
        yield entry[0] if any(kept is entry for kept in leaders[series]) else reading
    for entries in leaders.values():
        for reading, (_, found) in zip(traits.added(subject, [entry[0] for entry in entries]), entries, strict=True):
            if subject.model.classes <= FEW and found.weighted and not subject.photos:
                reading = replace(reading, traits=replace(reading.traits, sharing=_sharing(subject, found, search)))
            yield reading


def _sharing(subject: Subject, found: Estimate, search: Search) -> float:
    """The size of the trigger for many images, over that for one. A backdoor is the same for all of them."""
    assert subject.fit
    rows = found.task.panel[int(np.argmax(found.weights))][:_SINGLES]
    tasks = one_per_image(subject.fit, rows.tolist(), found.task.target)
    singles = estimate(subject.model, subject.fit, tasks, replace(search, weighted=(True,)))
    return found.size / max(float(np.median([single.size for single in singles])), 1e-9)
