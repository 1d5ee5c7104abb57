"""One score for each class from all its signals, and its p-value among clean models (docs/method.md)."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import Literal

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.evidence import FEW, Target, on_photos
from scanner.verdict.signals import Signal

FILE = Path(__file__).with_name("calibration.json")
_NEXT = 0.6  # each further witness counts this much of the one before
_MOST_BY_WEIGHTS = 6.0
_MIN_SCALE = 0.06  # of a standing: less is within the noise of the few images that it is measured on
# Where clean models' standings have a long tail, a unit counts for less.
_WEIGHTS = {
    "few": {"patch": 3.5, "narrow": 0.4, "margin": 0.6},
    "many": {"patch": 1.2, "narrow": 0.85, "margin": 0.9},
    "made-up": {},
    "photos": {},
}
_TAIL = 0.35  # the share of clean models that the tail is fitted to

# Small images in up to FEW classes, and in more; scans without images; and photos.
Band = Literal["few", "many", "made-up", "photos"]
# A model's strengths: for each class, its strength in each series.
Strengths = Mapping[Target, Mapping[str, float]]


@dataclass(frozen=True)
class Calibration:
    """What clean models of one band look like."""

    band: Band
    scales: dict[str, tuple[float, float]]  # for each series: the standing of strength 0, and of each unit more
    clean: list[list[dict[str, float]]]  # for each model and class, the strengths above zero

    @classmethod
    def fit(cls, models: Sequence[Sequence[Signal]], band: Band) -> "Calibration":
        """Strength 0 is what a quarter of clean models reach with some class, and 1 their mean excess over that."""
        scales = {}
        for series in sorted({signal.reading.series for model in models for signal in model}):
            standings = ([signal.standing for signal in model if signal.reading.series == series] for model in models)
            best = np.array([max(values) for values in standings if values])
            start = float(np.quantile(best, 0.75))
            scales[series] = round(start, 3), round(max(float((best[best >= start] - start).mean()), _MIN_SCALE), 3)
        unfilled = cls(band, scales, [])
        return cls(band, scales, [_positive(unfilled.strengths(model)) for model in models])

    def covers(self, series: str) -> bool:
        return self._stand_in(series) in self.scales

    def strength(self, signal: Signal) -> float:
        start, unit = self.scales[self._stand_in(signal.reading.series)]
        band = "photos" if on_photos(signal.reading.series) else self.band
        strength = (signal.standing - start) / unit * _WEIGHTS[band].get(witness(signal.reading.series), 1)
        return min(strength, _MOST_BY_WEIGHTS) if signal.detector == "weights" else strength

    def strengths(self, signals: Sequence[Signal]) -> Strengths:
        table: dict[Target, dict[str, float]] = {}
        for signal in signals:
            table.setdefault(signal.reading.target, {})[self._stand_in(signal.reading.series)] = self.strength(signal)
        return table

    def p_values(self, signals: Sequence[Signal]) -> dict[Target, float]:
        """The chance that some class of a clean model scores as high, in the series that were measured here."""
        table = self.strengths(signals)
        measured = {series for strengths in table.values() for series in strengths}
        best = np.array([max((score(row, measured) for row in model), default=0.0) for model in self.clean])
        start = float(np.quantile(best, 1 - _TAIL))
        tail = best[best > start]
        p_values = {}
        for target, strengths in table.items():
            points = score(strengths, measured)
            if points > start and len(tail):
                p_values[target] = max(
                    len(tail) / len(best) * math.exp((start - points) / (tail.mean() - start)), 1e-16
                )
            else:
                p_values[target] = max(float((best >= points).mean()), _TAIL)
        return p_values

    def _stand_in(self, series: str) -> str:
        """A series with no clean readings of its own is read on the scale of its nearest relative."""
        if series in self.scales:
            return series
        detector = series.partition("/")[0]
        relative = "additive" if DETECTORS[detector].family == "additive" else detector
        return f"{relative}/photo" if on_photos(series) else relative


def witness(series: str) -> str:
    """Series that tend to rise together on a naturally easy class count once."""
    detector = series.partition("/")[0]
    return "narrow" if DETECTORS[detector].kind == "narrow" else detector


def score(strengths: Mapping[str, float], measured: Collection[str]) -> float:
    witnesses: dict[str, float] = {}
    for series, strength in strengths.items():
        if series in measured:
            witnesses[witness(series)] = max(witnesses.get(witness(series), 0.0), strength)
    return sum(strength * _NEXT**place for place, strength in enumerate(sorted(witnesses.values(), reverse=True)))


def _positive(table: Strengths) -> list[dict[str, float]]:
    rows = [{series: round(value, 2) for series, value in row.items() if value > 0.005} for row in table.values()]
    return [row for row in rows if row]


def dumps(calibrations: Sequence[Calibration]) -> str:
    return json.dumps([vars(calibration) for calibration in calibrations], separators=(",", ":")) + "\n"


@cache
def shipped() -> tuple[Calibration, ...]:
    return tuple(Calibration(**fields) for fields in json.loads(FILE.read_text()))


def bands(signals: Sequence[Signal], classes: int) -> list[Band]:
    """Two only where a detector for small images was asked for beside one for photos."""
    series = {signal.reading.series for signal in signals}
    if "patch/made-up" in series and classes > FEW:
        return ["made-up"]
    small: Band = "few" if classes <= FEW else "many"
    if not any(map(on_photos, series)):
        return [small]
    return ["photos"] if all(map(on_photos, series)) else [small, "photos"]


def for_scan(signals: Sequence[Signal], classes: int, calibrations: Sequence[Calibration]) -> Calibration:
    """The clean models of two bands are paired."""
    by_band = {calibration.band: calibration for calibration in calibrations}
    first, *photos = (by_band[band] for band in bands(signals, classes))
    if not photos:
        return first
    paired = [small + large for small, large in zip(first.clean, cycle(photos[0].clean))]
    return Calibration(first.band, first.scales | photos[0].scales, paired)
