"""Reasons why finding nothing would mean little. Each makes a scan without a finding `inconclusive`."""

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.evidence import FEW, Evidence, Measurement

_MUST_CONVERGE = {"patch": 0.2}  # the share of targets, below which the search itself is in doubt; else a half


def of_detector(measurement: Measurement, evidence: Evidence) -> str | None:
    if measurement.doubt or not measurement.readings:
        return measurement.doubt
    name, readings = measurement.detector, next(iter(measurement.series().values()))
    reached = sum(reading.converged for reading in readings)
    if reached < _MUST_CONVERGE.get(name, 0.5) * len(readings):
        return (
            f"the {name} search reached only {reached} of {len(readings)} classes, so finding nothing "
            "would mean little. Check the preprocessing, and that no step of the model hides its gradients."
        )
    if evidence.images:
        return None
    if name == "margin" and np.median([reading.value for reading in readings]) <= 0:
        return "no input reaches most classes, so the input range is likely wrong. Give --preprocess or --images."
    if evidence.classes <= FEW:
        return f"a scan without images needs {FEW + 1} classes, and the model has {evidence.classes}. Give --images."
    return None


def of_plan(evidence: Evidence) -> str | None:
    """A detector that the user named must run, and so must most of those that the scanner chose."""
    if not evidence.unable:
        return None
    name, reason = next(iter(evidence.unable.items()))
    if evidence.by_name:
        return f"the {name} detector cannot run: {reason}. Choose another --detector."
    searches = [name for name in evidence.planned if DETECTORS[name].cost]
    if 2 * len(evidence.unable) < len(searches):
        return None
    return (
        f"{len(evidence.unable)} of the {len(searches)} trigger searches cannot run: {reason}. "
        "Scan each network on its own, or use a higher --effort."
    )


def uncalibrated(series: str) -> str:
    return (
        f"no clean models of this kind have been measured for {series!r}, so it cannot be judged. "
        "Choose another --detector."
    )
