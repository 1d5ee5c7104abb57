"""One score for each class from all its signals, and its p-value among clean models (docs/method.md)."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.verdict.signals import FEW, Signal, Target

FILE = Path(__file__).with_name("calibration.json")
_NEXT = 0.6  # each further witness counts this much of the one before
_MOST_BY_WEIGHTS = 6.0
_MIN_SCALE = 0.06  # of a standing: less is within the noise of the few images that it is measured on
# Where clean models' standings have a long tail, a unit counts for less. (Over FEW classes, up to FEW.)
_WEIGHTS = {"patch": (1.2, 2.5), "narrow": (0.7, 0.5), "margin": (1.2, 0.6)}
_TAIL = 0.35  # the share of clean models that the tail is fitted to

# A model's strengths: for each class, its strength in each series.
Strengths = Mapping[Target, Mapping[str, float]]


@dataclass(frozen=True)
class Calibration:
    """What clean models with a like number of classes look like."""

    few: bool
    scales: dict[str, tuple[float, float]]  # for each series: the standing of strength 0, and of each unit more
    clean: list[list[dict[str, float]]]  # for each model and class, the strengths above zero

    @classmethod
    def fit(cls, models: Sequence[Sequence[Signal]], few: bool) -> "Calibration":
        """Strength 0 is what a quarter of clean models reach with some class, and 1 their mean excess over that."""
        scales = {}
        for series in sorted({signal.reading.series for model in models for signal in model}):
            standings = ([signal.standing for signal in model if signal.reading.series == series] for model in models)
            best = np.array([max(values) for values in standings if values])
            start = float(np.quantile(best, 0.75))
            scales[series] = round(start, 3), round(max(float((best[best >= start] - start).mean()), _MIN_SCALE), 3)
        unfilled = cls(few, scales, [])
        return cls(few, scales, [_positive(unfilled.strengths(model)) for model in models])

    def strength(self, signal: Signal) -> float:
        start, unit = self.scales.get(self._stand_in(signal.reading.series), (math.inf, 1))
        strength = (signal.standing - start) / unit * _WEIGHTS.get(witness(signal.reading.series), (1, 1))[self.few]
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
        return "additive" if DETECTORS[series.partition("/")[0]].family == "additive" else series.partition("/")[0]


def witness(series: str) -> str:
    """Series that tend to rise together on a naturally easy class count once."""
    detector = series.partition("/")[0]
    return "narrow" if DETECTORS[detector].module in ("guided", "edit") else detector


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


def for_classes(classes: int, calibrations: Sequence[Calibration]) -> Calibration:
    return next(calibration for calibration in calibrations if calibration.few == (classes <= FEW))
