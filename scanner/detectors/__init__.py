"""Detectors measure. Each module has `run(subject, targets, name)`, which yields what it learns as it goes."""

from collections.abc import Sequence
from importlib import import_module

from scanner.catalogue import DETECTORS
from scanner.errors import Inconclusive, OutOfTime
from scanner.evidence import Measurement, Reading
from scanner.subject.subject import Subject

_PAIRED = 10  # classes


def obstacle(name: str, subject: Subject) -> str | None:
    """Why this detector cannot run on this model."""
    if DETECTORS[name].needs_last_layer and subject.guide is None:
        return "the model's scores do not come from one linear layer"
    unseen = len(subject.held_out.y) if subject.held_out else 0
    if DETECTORS[name].kind == "share" and unseen < 2 * min(subject.model.classes, _PAIRED):
        return "it needs two held-out images a class"  # of many pairs tried on one image each, some succeed by luck
    return None


def measure(name: str, subject: Subject, targets: Sequence[int]) -> tuple[Measurement, OutOfTime | None]:
    """Run one detector. If time runs out, the measurement holds what it had by then."""
    clock, detector = subject.model.clock, DETECTORS[name]
    gradients, forwards = clock.gradients, clock.forwards
    readings, gates, doubt = {}, [], None
    try:
        clock.begin(name, detector.work(len(targets), subject.photos))
        for found in import_module(f"{__name__}.{detector.module}").run(subject, targets, name):
            if isinstance(found, Reading):
                readings[found.series, found.target] = found  # a later reading replaces an earlier one
            else:
                gates.append(found)
        subject.check_finite()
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
    return measurement, doubt if isinstance(doubt, OutOfTime) else None
