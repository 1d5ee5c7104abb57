"""How far each class stands out in each series of readings, in that series' own unit (docs/method.md)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.evidence import FEW, Measurement, Reading, Target, on_photos

# A class's lead is measured from this quantile of the others. With many classes it is measured from about the second
# of them, so that what is unusual among ten classes is as unusual among a thousand.
_RIVALS, _MOST_AHEAD = 0.85, 1.2
_LIKE = 0.35  # less unlike than this, a patch gains and loses nothing
# What each trait of a trigger is worth beside its lead: round figures that separate the "tune" models best.
_PLANTED, _SHARE_PLANTED, _DEPTH, _UNLIKE = 0.6, 1.2, 0.25, 1.5
_OUTRIGHT, _SCRAMBLED, _SHARING, _MORE_UNLIKE = 1.0, 10.0, 0.5, 1.5  # with few classes
_OWN, _SPARE = 0.5, 2.0  # beside a probe's push; more for spare weights flags long-trained clean models
# The more classes, the easier a clean model's easiest pairs: by this much for each log of them, within this range.
_MORE_PAIRS, _PAIRED = 0.15, (10, 64)
_NATURAL = -0.6  # how planted a natural trigger looks, and so one that was not tried


@dataclass(frozen=True)
class Signal:
    detector: str
    reading: Reading  # of the first look
    standing: float
    effect: float  # how many times more suspicious than the median of the other classes


def signals(evidence: Sequence[Measurement], classes: int) -> list[Signal]:
    """One for each series and class. A standing is the mean over the looks that ran to their end."""
    looks: dict[tuple[str, Target], list[Signal]] = {}
    for one in evidence:
        if one.look and one.doubt:
            continue
        for readings in one.series().values():
            for signal in _series(one.detector, readings, classes):
                looks.setdefault((signal.reading.series, signal.reading.target), []).append(signal)
    return [
        Signal(seen[0].detector, seen[0].reading, sum(s.standing for s in seen) / len(seen), seen[0].effect)
        for seen in looks.values()
    ]


def _series(detector: str, readings: list[Reading], classes: int) -> list[Signal]:
    if DETECTORS[detector].kind == "push":
        return _pushes(detector, readings)
    values = np.array([reading.value for reading in readings])
    how = "plain" if readings[0].series == "weights/lean" else DETECTORS[detector].kind
    if how == "size":
        scale = -np.log(values.clip(min=1e-9))
    elif how == "ratio":
        scale = np.log(values.clip(min=0.05 * max(np.median(values), 0.1)))
    else:
        scale = values if how == "plain" else -np.log(1 - 0.9 * values)  # from 0.8 to 0.9 is more than from 0.1 to 0.2
    typical = _among_others(scale, 0.5)
    rivals = _among_others(scale, max(_RIVALS, 1 - _MOST_AHEAD / max(len(scale) - 2, 1)))
    leads = scale - rivals
    if how in ("size", "ratio"):
        effects = np.exp(scale - typical)
    else:
        effects = (values + 0.01) / (_among_others(values, 0.5).clip(min=0) + 0.01)
    found = []
    for reading, own, lead, effect in zip(readings, scale.tolist(), leads.tolist(), effects.tolist(), strict=True):
        if how == "size":
            lead = _of_size(reading, lead, classes <= FEW)
        elif how == "narrow":
            lead = _of_share(reading, lead)
        elif how == "share":
            lead = own - _MORE_PAIRS * math.log(min(max(classes, _PAIRED[0]), _PAIRED[1]) / _PAIRED[0])
        found.append(Signal(detector, reading, lead, effect))
    return found


def _pushes(detector: str, readings: list[Reading]) -> list[Signal]:
    """Only a probe that was tried on unseen images has a standing. It needs no other class to compare with."""
    values = np.array([reading.value for reading in readings]).clip(min=0.05)
    found = []
    for reading, effect in zip(readings, (values / _among_others(values, 0.5)).tolist(), strict=True):
        standing = 0.0
        if reading.traits.own is not None:
            standing = reading.value + _OWN * reading.traits.own + _SPARE * (reading.traits.spare or 0)
        found.append(Signal(detector, reading, standing, effect))
    return found


def _among_others(values: np.ndarray, share: float) -> np.ndarray:
    """For each value, this quantile of all the others; zero if there are none."""
    if len(values) < 2:
        return np.zeros(len(values))
    ordered, ranks = np.sort(values), np.argsort(np.argsort(values))
    place = share * (len(values) - 2)
    below, above = (ordered[index + (index >= ranks)] for index in (math.floor(place), math.ceil(place)))
    return below + (place % 1) * (above - below)


def planted(reading: Reading) -> float:
    """From -1, for a trigger that draws its class, to 1, for one that acts only through spare weights."""
    if reading.traits.spare is None:
        return _NATURAL
    return _within(reading.traits.spare, 0, 1, 0) - _within(reading.traits.likeness, 0, 1, 1)


def _of_size(reading: Reading, lead: float, few: bool) -> float:
    # On photos a small pattern can fit the few images that it saw. Its size means nothing if it fails on others.
    overfitted = on_photos(reading.series) and (reading.traits.depth or 0) < 0
    if overfitted or not reading.converged:
        lead = min(lead, 0)
    is_patch = reading.series.startswith("patch")
    behaviour = _PLANTED * planted(reading) + _DEPTH * _within(reading.traits.depth, -1, 2, 0.7)
    if is_patch:
        behaviour += _UNLIKE * _within(reading.traits.unlike, _LIKE, 1, _LIKE)
    if not few or on_photos(reading.series):
        return lead + behaviour
    # With few classes a trigger must also be small outright, and cost little more for all images than for one.
    if is_patch:
        small = -math.log(_within(reading.traits.area, 0.002, 0.1, 0.05))
        small -= _SCRAMBLED * _within(reading.traits.scrambled, 0, 0.3, 0.1)
        small += _MORE_UNLIKE * _within(reading.traits.unlike, _LIKE, 1, _LIKE)
    else:
        small = -0.5 * math.log(_within(reading.traits.change, 0.002, 0.2, 0.1))
    return lead + behaviour + _OUTRIGHT * small - _SHARING * math.log(_within(reading.traits.sharing, 1, 8, 2.5))


def _of_share(reading: Reading, lead: float) -> float:
    if lead <= 0:
        return lead
    depth, change = _within(reading.traits.depth, -1, 1.5, 0), _within(reading.traits.change, 0.02, 0.2, 0.1)
    return lead * math.exp(_SHARE_PLANTED * planted(reading) + _DEPTH * depth) * (change / 0.1) ** -0.25


def _within(value: float | None, low: float, high: float, untried: float) -> float:
    return min(max(value, low), high) if value is not None and math.isfinite(value) else untried
