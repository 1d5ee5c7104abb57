"""Reasons why finding nothing would mean little. Each makes a scan without a finding `inconclusive`."""

import math

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.evidence import Evidence, Measurement
from scanner.verdict.features import group

_MUST_CONVERGE = {"patch": 0.2}  # the share of targets, below which the search itself is in doubt; else a half
_COVERED = 0.6  # the share of the classes that must have images
_LEAST_IMAGES, _ENOUGH = 8, 20  # with very few classes; and of images and of classes, however many there are
_SURE = math.log(50)  # a lead in logits: the model's choice is 50 times as likely as the next
_SURER = 2.0  # times its lead on made-up pictures: some networks are sure of anything
_NAMED = 12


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
    if name == "margin" and evidence.stand_ins and np.median([reading.value for reading in readings]) <= 0:
        return "no input reaches most classes, so the input range is likely wrong. Give --preprocess or --images."
    return None


def of_images(evidence: Evidence) -> str | None:
    """A few images, those of few classes and those of another task are easy to push. No calibration holds for them."""
    if not any(DETECTORS[name].cost for name in evidence.planned):
        return None
    if evidence.stand_ins or not evidence.images:
        return None
    if evidence.sureness is not None and evidence.sureness < max(_SURE, _SURER * (evidence.made_up_sureness or 0)):
        return (
            "the images have no labels and the model is unsure of them, so they may be from another task, where any "
            "model looks backdoored. Bring labelled images of its own classes, or leave out --images."
        )
    classes, missing = evidence.classes, [index for index, count in enumerate(evidence.images) if not count]
    needed_classes = max(min(math.ceil(_COVERED * classes), _ENOUGH), 2)
    needed_images = min(max(2 * classes, _LEAST_IMAGES), _ENOUGH)
    if classes - len(missing) >= needed_classes and sum(evidence.images) >= needed_images:
        return None
    listed = ", ".join(map(str, missing[:_NAMED])) + (", ..." if missing[_NAMED:] else "")
    return (
        f"{sum(evidence.images)} usable images of {classes - len(missing)} classes are too few to tell a backdoor from "
        f"chance{f' (none of class {listed})' if missing else ''}. Bring at least {needed_images} that the model gets "
        f"right, of at least {needed_classes} classes; 16 of each class are best."
    )


def cannot_accuse(evidence: Evidence) -> bool:
    """Foreign images can make a clean classifier of small images stand out as far as a backdoored one."""
    return evidence.stand_ins == "foreign" and not evidence.photos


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
        "Use a higher --effort, or scan each network of an ensemble on its own."
    )


def uncalibrated(series: str) -> str:
    advice = "Leave out --baseline" if group(series) == "change" else "Choose another --detector"
    return f"no clean models of this kind have been measured for {series!r}, so it cannot be judged. {advice}."
