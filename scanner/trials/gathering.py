"""Gather one subject's evidence, step by step, so that an error or a time-out loses nothing that was measured."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from scanner import detectors
from scanner.catalogue import DETECTORS
from scanner.evidence import Evidence, Target
from scanner.search import plan
from scanner.subject.subject import Subject
from scanner.trials.confirmation import Trials


class Gathering:
    def __init__(self, subject: Subject, planned: Sequence[str], labelled: bool, searchable: bool) -> None:
        """A subject that failed its checks is not `searchable`, and only its graph is read."""
        possible = [name for name in planned if searchable or not DETECTORS[name].cost]
        unable = {name: reason for name in possible if (reason := detectors.obstacle(name, subject))}
        labels = [images.y for images in (subject.fit, subject.held_out) if images]
        counts = np.bincount(np.concatenate(labels), minlength=subject.model.classes).tolist() if labels else []
        self._subject, self._names = subject, [name for name in possible if name not in unable]
        self._targets: list[int] = []
        self.evidence = Evidence(
            classes=subject.model.classes,
            images=tuple(counts),
            labelled=labelled,
            photos=subject.photos,
            planned=tuple(planned),
            by_name=bool(subject.settings.detectors),
            unable=unable,
        )

    def first_look(self) -> None:
        early = [name for name in self._names if not DETECTORS[name].cost or DETECTORS[name].kind == "push"]
        self._run(self._subject, early)  # these need no choice of classes
        if searches := [name for name in self._names if name not in early]:
            clock = self._subject.model.clock
            spent = clock.gradients
            self._targets = plan.targets(self._subject, self.evidence.measurements)
            self.evidence = replace(self.evidence, screening=clock.gradients - spent)
            self._run(self._subject, searches)

    def second_look(self, names: Sequence[str]) -> None:
        if names:
            self._run(self._subject.again(), names)

    def try_triggers(self, targets: Collection[Target]) -> None:
        if targets:
            self.evidence = Trials(self._subject).add_to(self.evidence, targets)

    def _run(self, subject: Subject, names: Sequence[str]) -> None:
        """The cheapest first."""
        for name in sorted(names, key=lambda name: DETECTORS[name].cost):
            measurement, late = detectors.measure(name, subject, self._targets)
            self.evidence = self.evidence.plus(measurement)
            if late:
                raise late
