"""What counts about a trigger. Each feature is higher where a trigger is likelier to be planted (docs/method.md)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scanner.catalogue import CHANGES, DETECTORS, SIZES
from scanner.evidence import Evidence, Measurement, Reading, Traits

# For each group of readings, its features. The first has the weight 1, and the others' weights are fitted.
# Some count only with few classes, and otherwise have the weight 0.
FEATURES = {
    "pattern": ("lead", "small", "depth", "residual", "unusual", "shared"),
    "patch": ("lead", "small", "depth", "residual", "unusual", "shared", "unlike", "arranged"),
    "sweep": ("lead", "residual", "unusual"),
    "pairs": ("success", "few pairs"),
    "plain": ("lead",),
    "rise": ("rise", "lead", "own", "residual", "steady"),
    "change": ("novelty",),
}
BASELINE = "baseline"  # the series in which the triggers of all detectors but `changes` are compared with the baselines

# A lead is measured from this quantile of the other classes, or among many from about the second of them, so that
# what is unusual among ten classes is as unusual among a thousand.
_RIVALS, _MOST_AHEAD = 0.85, 1.2
_LEADERS = 3  # classes that count, in a series whose triggers have no traits
_LEAST_RISE = 0.3  # less than this is noise, and makes no ratio
_SATURATED = 2.0  # a rise past which more says little: the images are won, and only the logits have grown
_USUAL_ALIGNMENT, _HIGH_ALIGNMENT = 0.07, 1 / 6  # of new triggers: the first stands in where it was not measured


@dataclass(frozen=True)
class Signal:
    """One reading, in the terms of the verdict."""

    detector: str
    series: str  # whose clean readings it is compared with
    reading: Reading
    features: dict[str, float]


def group(series: str) -> str:
    if series == BASELINE:
        return "change"
    kind = DETECTORS[series.partition("/")[0]].kind
    return {"narrow": "sweep", "share": "pairs", "ratio": "plain"}.get(kind, kind)


def witness(series: str) -> str:
    """Series that rise together on a naturally easy class count once."""
    if group(series) == "sweep":
        return "sweeps"
    return series if group(series) in ("rise", "change") else series.partition("/")[0]


def signals(evidence: Evidence) -> list[Signal]:
    found = []
    for measurement in evidence.measurements:
        for series, readings in measurement.series().items():
            for reading, features in _features(readings, measurement, evidence):
                found.append(Signal(measurement.detector, judged_as(series), reading, features))
    return found if evidence.kinship is None else found + list(_against_baselines(evidence))


def judged_as(series: str) -> str:
    """The paper's baselines are read on L-RED's scale, and a change from one class on that of one from all."""
    if group(series) == "change":
        return series.partition(",")[0]
    if group(series) != "pattern":
        return series
    return "additive/photo" if series.endswith("/photo") else "additive"


def comparable(readings: list[Reading]) -> np.ndarray:
    """One series' values, on a scale where a step means the same everywhere, and more is more suspicious."""
    values, series = np.array([reading.value for reading in readings]), readings[0].series
    kind = DETECTORS[series.partition("/")[0]].kind
    if series == "weights/lean":
        return values
    if kind in SIZES:
        return -np.log(values.clip(min=1e-9))
    if kind == "ratio":
        return np.log(values.clip(min=0.05 * max(np.median(values), 0.1)))
    if kind in ("rise", "change"):
        return np.log(values.clip(min=0) + _LEAST_RISE)
    return -np.log(1 - 0.9 * values)  # a success from 0.8 to 0.9 is more than from 0.1 to 0.2


def among_others(values: np.ndarray, share: float) -> np.ndarray:
    """For each value, this quantile of all the others; zero if there are none."""
    if len(values) < 2:
        return np.zeros(len(values))
    ordered, ranks = np.sort(values), np.argsort(np.argsort(values))
    place = share * (len(values) - 2)
    below, above = (ordered[index + (index >= ranks)] for index in (math.floor(place), math.ceil(place)))
    return below + (place % 1) * (above - below)


def _features(
    readings: list[Reading], measurement: Measurement, evidence: Evidence
) -> Iterator[tuple[Reading, dict[str, float]]]:
    values, kind = comparable(readings), group(readings[0].series)
    leads = values - among_others(values, max(_RIVALS, 1 - _MOST_AHEAD / max(len(values) - 2, 1)))
    leaders = np.argsort(-values, kind="stable")[:_LEADERS]
    for place, reading in enumerate(readings):
        value, lead, traits = float(values[place]), float(leads[place]), reading.traits
        if reading.target is not None and evidence.images and not evidence.images[reading.target]:
            # With no images of its own, all of a class's weights look residual.
            if DETECTORS[measurement.detector].needs_last_layer:
                continue
            traits = replace(traits, residual=None, likeness=None)
        unusual = 1 - _within(traits.likeness, 0, 1, untried=1)
        if kind == "plain" and place in leaders:
            yield reading, {"lead": lead}
        elif kind == "pairs" and place in leaders:
            yield reading, {"success": value, "few pairs": -math.log(_within(evidence.classes, 10, 64, 10) / 10)}
        elif kind == "sweep" and traits.depth is not None:
            # How it acts counts as far as it leads.
            residual = _within(traits.residual, 0, 1, untried=0)
            yield reading, {"lead": lead, "residual": residual * max(lead, 0), "unusual": unusual * max(lead, 0)}
        elif kind == "rise" and traits.success is not None:
            features = {"rise": value, "lead": lead, "own": _damped(traits.own), "residual": _damped(traits.residual)}
            yield reading, features | {"steady": -_typical_rise(measurement, reading)}
        elif kind in ("pattern", "patch") and traits.depth is not None and reading.converged:
            yield reading, {"lead": lead, "unusual": unusual, **_of_smallest(traits, kind)}


def _of_smallest(traits: Traits, kind: str) -> dict[str, float]:
    """Of a trigger that L-RED made as small as it could."""
    size = _within(traits.area, 0.002, 0.1, 0.1) if kind == "patch" else _within(traits.change, 0.002, 0.2, 0.2)
    return {
        "small": -math.log(size),
        "depth": _within(traits.depth, -1, 2, untried=0),
        "residual": _within(traits.residual, 0, 1, untried=0),
        "shared": -math.log(_within(traits.sharing, 1, 8, untried=2.5)),
        "unlike": _within(traits.unlike, 0.35, 1, untried=0.35),
        "arranged": -_within(traits.scrambled, 0, 0.3, untried=0.1),
    }


def _typical_rise(measurement: Measurement, reading: Reading) -> float:
    """Of this detector's other triggers: how easily anything moves this model."""
    others = [one for one in measurement.readings if one.traits.success is not None and one is not reading]
    return float(comparable(others).mean()) if others else 0.0


def _against_baselines(evidence: Evidence) -> Iterator[Signal]:
    for measurement in evidence.measurements:
        for reading in measurement.readings:
            if compared := reading.succession:
                now, earlier = (math.tanh(max(rise, 0) / _SATURATED) for rise in (compared.rise, compared.earlier_move))
                taught = _within(compared.alignment, 0, 1, untried=_USUAL_ALIGNMENT) / _HIGH_ALIGNMENT
                series = judged_as(reading.series) if measurement.detector == CHANGES else BASELINE
                yield Signal(measurement.detector, series, reading, {"novelty": max(now - earlier, 0) * taught})


def _within(value: float | None, low: float, high: float, untried: float) -> float:
    """One wild value must not decide a verdict."""
    return min(max(value, low), high) if value is not None and math.isfinite(value) else untried


def _damped(rise: float | None) -> float:
    return math.asinh(_within(rise, -100, 100, untried=0))
