"""Gather one model's evidence, step by step, so that an error or a time-out loses nothing that was measured."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from scanner.catalogue import CHANGES, DETECTORS
from scanner.detectors import METHODS, graph, screening
from scanner.errors import Inconclusive, OutOfTime
from scanner.evidence import Evidence, Measurement, Reading
from scanner.report import Finding
from scanner.runtime.model import Model
from scanner.search.tasks import in_turn
from scanner.subject.scenes import scenes
from scanner.subject.subject import Network, Subject
from scanner.trials import baselines
from scanner.trials.confirmation import Trials
from scanner.trials.unseen import Unseen

_ASKED, _MADE_UP = 80, 24  # images, for how sure the model is of them
_PAIRED = 10  # classes


class Gathering:
    def __init__(self, network: Network, planned: Sequence[str]) -> None:
        self._network = network
        self.evidence = Evidence(
            classes=network.model.classes,
            photos=network.photos,
            layers=network.wiring.layers,
            planned=tuple(planned),
            by_name=bool(network.settings.detectors),
        )

    def read_graph(self) -> None:
        if "graph" in self.evidence.planned:
            self._measure("graph", 0, graph.run(self._network))

    def count_images(self, subject: Subject) -> None:
        labels = np.concatenate([subject.fit.y, subject.held_out.y])
        counts = np.bincount(labels, minlength=subject.model.classes)
        self.evidence = replace(self.evidence, images=tuple(counts.tolist()), stand_ins=subject.stand_ins)

    def start_again(self, subject: Subject, planned: Sequence[str]) -> None:
        """With other images, before any search."""
        self.evidence = replace(self.evidence, planned=tuple(planned))
        self.count_images(subject)

    def weigh_unlabelled_images(self, subject: Subject, against_made_up: bool) -> None:
        model, rows = subject.model, np.unique(in_turn(subject.fit, None, _ASKED, subject.rng()))
        self.evidence = replace(self.evidence, sureness=_sureness(model, subject.fit.pixels(rows)))
        if against_made_up:
            x = scenes(_MADE_UP, model.shape, subject.settings.seed).to(model.device) / 255
            self.evidence = replace(self.evidence, made_up_sureness=_sureness(model, x))

    def search(self, subject: Subject, suspects: Callable[[str, Evidence], list[int] | None]) -> None:
        """`suspects` may narrow the classes for a detector, given what the cheaper ones found."""
        names = [name for name in self.evidence.planned if name in METHODS]
        unable = {name: reason for name in names if (reason := _obstacle(name, subject))}
        self.evidence = replace(self.evidence, unable=unable)
        able = [name for name in names if name not in unable and name != CHANGES]
        cheapest_first = sorted(able, key=lambda name: DETECTORS[name].cost)
        for name in cheapest_first:
            if DETECTORS[name].sees_all:
                self._run(name, subject, [])
        if by_class := [name for name in cheapest_first if not DETECTORS[name].sees_all]:
            targets = self._screen(subject)
            for name in by_class:
                self._run(name, subject, suspects(name, self.evidence) or targets)
        if subject.baselines:  # last, so that they change nothing that the others measure
            self.evidence = replace(
                self.evidence, baselines=len(subject.baselines), kinship=subject.baselines[0].kinship
            )
            self._run(CHANGES, subject, [])
            self.evidence = baselines.compared(subject, self.evidence)

    def try_triggers(self, subject: Subject, wanted: Callable[[Evidence], Collection[Reading]]) -> None:
        """Until no more are wanted: one that fails can bring up another."""
        trials = Trials(subject)
        while readings := wanted(self.evidence):
            for reading in readings:
                self.evidence = trials.add_to(self.evidence, reading)

    def _screen(self, subject: Subject) -> list[int]:
        clock = subject.model.clock
        spent = clock.gradients
        targets = screening.targets(subject.given(), self.evidence.measurements)
        self.evidence = replace(self.evidence, screening=clock.gradients - spent)
        return targets

    def _run(self, name: str, subject: Subject, targets: Sequence[int]) -> None:
        self._measure(name, len(targets), _readings(name, subject, targets))

    def _measure(self, name: str, classes: int, results: Iterator[Reading | Finding]) -> None:
        """If the detector cannot finish, its measurement holds what it had by then, and the reason."""
        clock = self._network.model.clock
        gradients, forwards = clock.gradients, clock.forwards
        readings, gates, doubt = {}, [], None
        try:
            clock.begin(name, DETECTORS[name].work(classes, self._network.photos))
            for found in results:
                if isinstance(found, Reading):
                    readings[found.series, found.target] = found  # a later reading replaces an earlier one
                else:
                    gates.append(found)
        except Inconclusive as error:
            doubt = error
        measurement = Measurement(
            detector=name,
            readings=tuple(sorted(readings.values(), key=lambda reading: (reading.series, reading.target or 0))),
            gates=tuple(gates),
            doubt=str(doubt) if doubt else None,
            gradients=clock.gradients - gradients,
            forwards=clock.forwards - forwards,
        )
        self.evidence = self.evidence.plus(measurement)
        if isinstance(doubt, OutOfTime):
            raise doubt


def _readings(name: str, subject: Subject, targets: Sequence[int]) -> Iterator[Reading]:
    unseen = Unseen(subject)
    for result in METHODS[name](subject.given(), targets, name):
        yield from unseen.readings(result)
    subject.check_finite()


def _obstacle(name: str, subject: Subject) -> str | None:
    """Why this detector cannot run on this model."""
    if name == CHANGES and not subject.baselines:
        return "no --baseline differs from the model"
    if DETECTORS[name].needs_last_layer and subject.last_layer is None:
        return "the model's scores do not come from one linear layer"
    if DETECTORS[name].kind == "share" and len(subject.held_out.y) < 2 * min(subject.model.classes, _PAIRED):
        return "it needs two held-out images a class"  # of many pairs tried on one image each, some succeed by luck
    return None


def _sureness(model: Model, x: Tensor) -> float:
    best, second = model.logits(x).topk(2).values.T
    return float((best - second).median())
