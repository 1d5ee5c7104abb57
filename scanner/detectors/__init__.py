"""Detectors measure. Each module has `run(subject, targets, name)`, which yields what it learns as it goes."""

from collections.abc import Sequence
from importlib import import_module

from scanner.catalogue import DETECTORS
from scanner.errors import Inconclusive, OutOfTime
from scanner.evidence import Evidence, Reading
from scanner.subject.subject import Subject


def measure(name: str, subject: Subject, targets: Sequence[int], into: list[Evidence]) -> None:
    """Run one detector, and add its evidence. If time runs out, what it had by then is added first."""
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
    except Inconclusive as error:
        doubt = error
    evidence = Evidence(
        detector=name,
        readings=tuple(sorted(readings.values(), key=lambda reading: (reading.series, reading.target or 0))),
        gates=tuple(gates),
        doubt=str(doubt) if doubt else None,
        gradients=clock.gradients - gradients,
        forwards=clock.forwards - forwards,
        look=subject.look,
    )
    into.append(evidence)
    if isinstance(doubt, OutOfTime):
        raise doubt
