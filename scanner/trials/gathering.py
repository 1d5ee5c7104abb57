"""Gather one subject's evidence, step by step, so that an error or a time-out loses nothing that was measured."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from scanner import detectors
from scanner.catalogue import DETECTORS
from scanner.evidence import Evidence, Reading
from scanner.search import plan
from scanner.search.tasks import in_turn
from scanner.subject.subject import Subject
from scanner.trials import baselines
from scanner.trials.confirmation import Trials

_ASKED = 80  # images, for how sure the model is of them


class Gathering:
    def __init__(self, subject: Subject, planned: Sequence[str]) -> None:
        labels = [images.y for images in (subject.fit, subject.held_out) if images]
        counts = np.bincount(np.concatenate(labels), minlength=subject.model.classes).tolist() if labels else []
        self._subject = subject
        self.evidence = Evidence(
            classes=subject.model.classes,
            images=tuple(counts),
            photos=subject.photos,
            layers=subject.wiring.layers,
            planned=tuple(planned),
            by_name=bool(subject.settings.detectors),
        )

    def read_graph(self) -> None:
        self._run([name for name in self.evidence.planned if not DETECTORS[name].cost], [])

    def weigh_unlabelled_images(self) -> None:
        self.evidence = replace(self.evidence, sureness=_sureness(self._subject))

    def search(self) -> None:
        names = [name for name in self.evidence.planned if DETECTORS[name].cost]
        unable = {name: reason for name in names if (reason := detectors.obstacle(name, self._subject))}
        self.evidence = replace(self.evidence, unable=unable)
        names = [name for name in names if name not in unable]
        self._run([name for name in names if DETECTORS[name].sees_all], [])
        if searches := [name for name in names if not DETECTORS[name].sees_all]:
            clock = self._subject.model.clock
            spent = clock.gradients
            targets = plan.targets(self._subject, self.evidence.measurements)
            self.evidence = replace(self.evidence, screening=clock.gradients - spent)
            self._run(searches, targets)
        if self._subject.baselines and self._subject.fit:
            self._subject.model.clock.begin("baselines")
            self.evidence = baselines.compared(self._subject, self.evidence)

    def try_triggers(self, wanted: Callable[[Evidence], Collection[Reading]]) -> None:
        """Until no more are wanted: one that fails can bring up another."""
        trials = None
        while readings := wanted(self.evidence):
            trials = trials or Trials(self._subject)
            for reading in readings:
                self.evidence = trials.add_to(self.evidence, reading)

    def _run(self, names: Sequence[str], targets: Sequence[int]) -> None:
        """The cheapest first."""
        for name in sorted(names, key=lambda name: DETECTORS[name].cost):
            measurement, late = detectors.measure(name, self._subject, targets)
            self.evidence = self.evidence.plus(measurement)
            if late:
                raise late


def _sureness(subject: Subject) -> float | None:
    if subject.fit is None:
        return None
    rows = np.unique(in_turn(subject.fit, None, _ASKED, subject.rng()))
    best, second = subject.model.logits(subject.fit.pixels(rows)).topk(2).values.T
    return float((best - second).median())
