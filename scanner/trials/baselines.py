"""Try triggers on the model's predecessors too: what they share with it is not new."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from scanner.catalogue import CHANGES
from scanner.evidence import Evidence, Reading, Recovered, Succession
from scanner.search.rises import Margins
from scanner.subject.images import Images
from scanner.subject.subject import Subject
from scanner.subject.update import Gradient
from scanner.trials.unseen import images_for
from scanner.triggers import stamp

_FOR_WEIGHTS = 5  # images
_WORTH_COMPARING = 0.5  # the success that another detector's trigger needs, where it is known


def compared(subject: Subject, evidence: Evidence) -> Evidence:
    """With a succession for each trigger of `changes`, and for those of the other detectors that work."""
    by_task = defaultdict(list)
    for measurement in evidence.measurements:
        for reading in measurement.readings:
            success = 1 if measurement.detector == CHANGES else reading.traits.success
            if reading.trigger and reading.target is not None and (success is None or success >= _WORTH_COMPARING):
                by_task[reading.target, reading.source].append((reading, reading.trigger))
    found: dict[int, Succession] = {}
    for (target, source), readings in by_task.items():
        comparison = _Comparison(subject, target, images_for(subject, target, source))
        found |= {id(reading): comparison.of(trigger, _rise(reading)) for reading, trigger in readings}
    return evidence.with_each(lambda reading: replace(reading, succession=found.get(id(reading))))


def _rise(reading: Reading) -> float | None:
    """If that is what its value is."""
    return None if reading.traits.success is None else reading.value


class _Comparison:
    def __init__(self, subject: Subject, target: int, images: Images) -> None:
        self._target, self._update = target, subject.baselines[0].update
        self._now = Margins(subject.model, images)
        self._earlier = [Margins(baseline.model, images) for baseline in subject.baselines]
        self._few = images[np.unique(np.linspace(0, len(images.y) - 1, _FOR_WEIGHTS).astype(int))]
        self._own = subject.fit[np.flatnonzero(subject.fit.y == target)[: len(self._few.y)]]
        self._ordinary: list[Gradient] = []

    def of(self, trigger: Recovered, rise: float | None) -> Succession:
        if rise is None:
            rise = float(self._now.each(trigger)[:, self._target].mean())
        moved = max(float(margins.each(trigger)[:, self._target].abs().mean()) for margins in self._earlier)
        return Succession(rise, moved, self._alignment(trigger) if rise > moved else None)

    def _alignment(self, trigger: Recovered) -> float | None:
        """Beyond the unstamped images, and the target's own: a natural trigger makes images more like those."""
        update, labels = self._update, self._few.y.tolist()
        if update is None:
            return None
        if not self._ordinary:
            for images in (self._few, self._own):
                self._ordinary.append(update.gradient(images.pixels(), labels[: len(images.y)], self._target))
        stamped = update.gradient(stamp(trigger, self._few.pixels()), labels, self._target)
        return update.alignment(stamped, self._ordinary)
