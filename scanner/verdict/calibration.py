"""One score for each class, and where it stands among clean networks of the same kind (docs/method.md).

features -> a weighted sum -> a strength, on the scale of clean networks in that series -> a score.
No weight is negative, so more of a feature never lowers a score. benchmarks.fitting chooses the weights.
"""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from scanner.evidence import Target
from scanner.verdict.features import FEATURES, Signal, group, witness

FILE = Path(__file__).with_name("calibration.json")
_ORDINARY = 0.5  # the quantile of clean networks that is strength 0
_MIN_UNIT = 0.06  # less is within the noise of the few images that a feature is measured on
_MIN_CLEAN = 8  # networks, for a series to count as calibrated
_TAIL = 0.35  # the share of clean networks that the tail is fitted to
_WIDEST = max(map(len, FEATURES.values()))


@dataclass(frozen=True)
class Weights:
    features: dict[str, dict[str, float]] = field(default_factory=dict)  # for each group; 0 where it has none
    gains: dict[str, float] = field(default_factory=dict)  # for each witness; 1 where it has none
    next_witness: float = 0.5  # how much each counts, beside the one before it

    def of(self, series: str) -> list[float]:
        _, *others = FEATURES[group(series)]
        fitted = self.features.get(group(series), {})
        return [1.0, *(fitted.get(name, 0.0) for name in others)] + [0.0] * (_WIDEST - 1 - len(others))


class Table:
    """The signals of one or more scans. A row is one class of one scan, and a column is a series."""

    def __init__(self, scans: Sequence[Sequence[Signal]]) -> None:
        entries = [(index, signal) for index, scan in enumerate(scans) for signal in scan]
        self.scans = len(scans)
        self.series = sorted({signal.series for _, signal in entries})
        self.rows: list[tuple[int, Target]] = list(dict.fromkeys((index, s.reading.target) for index, s in entries))
        self.scan_of_row = np.array([index for index, _ in self.rows], int)
        places = {row: place for place, row in enumerate(self.rows)}
        self._row = np.array([places[index, signal.reading.target] for index, signal in entries], int)
        self._column = np.array([self.series.index(signal.series) for _, signal in entries], int)
        self._features = np.zeros((len(entries), _WIDEST))
        for place, (_, signal) in enumerate(entries):
            names = FEATURES[group(signal.series)]
            self._features[place, : len(names)] = [signal.features[name] for name in names]

    def sums(self, weights: Weights) -> np.ndarray:
        """(row, series): the highest weighted sum of features; minus infinity where there is no signal."""
        by_series = np.array([weights.of(series) for series in self.series]).reshape(-1, _WIDEST)
        sums = np.full((len(self.rows), len(self.series)), -np.inf)
        np.maximum.at(sums, (self._row, self._column), (self._features * by_series[self._column]).sum(1))
        return sums

    def highest(self, by_row: np.ndarray) -> np.ndarray:
        """For each scan."""
        highest = np.full((self.scans, *by_row.shape[1:]), -np.inf)
        np.maximum.at(highest, self.scan_of_row, by_row)
        return highest


@dataclass(frozen=True)
class Scale:
    """How the signals of one kind of network become scores."""

    weights: Weights
    units: dict[str, tuple[float, float]]  # for each series: the sum of strength 0, and of each unit more

    @classmethod
    def fit(cls, weights: Weights, clean: Table) -> "Scale":
        """Strength 0 is what half of the clean networks reach with some class, and 1 their mean excess over that."""
        units = {}
        for series, best in zip(clean.series, clean.highest(clean.sums(weights)).T, strict=True):
            best = best[np.isfinite(best)]
            if len(best) >= _MIN_CLEAN:
                start = float(np.quantile(best, _ORDINARY))
                units[series] = round(start, 3), round(max(float((best[best >= start] - start).mean()), _MIN_UNIT), 3)
        return cls(weights, units)

    def strength(self, signal: Signal) -> float:
        return float(self.strengths(Table([[signal]]))[0, 0])

    def strengths(self, table: Table) -> np.ndarray:
        """(row, series). A series with no calibration has none: the verdict states that as a doubt."""
        start, unit = np.array([self.units.get(series, (np.inf, 1)) for series in table.series]).reshape(-1, 2).T
        gain = np.array([self.weights.gains.get(witness(series), 1.0) for series in table.series])
        return (table.sums(self.weights) - start) / unit * gain

    def scores(self, strengths: np.ndarray, series: Sequence[str]) -> np.ndarray:
        """For each row: its strongest witness, plus a share of the next, a share of that share of the third, ..."""
        names = [witness(one) for one in series]
        witnesses = np.zeros((len(strengths), len(set(names))))
        for place, name in enumerate(dict.fromkeys(names)):
            witnesses[:, place] = strengths[:, [other == name for other in names]].max(1).clip(min=0)
        return -np.sort(-witnesses, 1) @ self.weights.next_witness ** np.arange(witnesses.shape[1])


@dataclass(frozen=True)
class Null:
    """The highest score of each clean network, in rising order."""

    scores: np.ndarray

    def as_strong(self, score: float) -> int:
        return int((self.scores >= score).sum())

    def p_value(self, score: float) -> float:
        """By rank alone, so it claims no more than these networks can show."""
        return (self.as_strong(score) + 1) / (len(self.scores) + 1)

    def line(self, rate: float) -> float:
        """The score that this share of clean networks would pass, by an exponential tail."""
        start = float(np.quantile(self.scores, 1 - _TAIL))
        tail = self.scores[self.scores > start]
        if not len(tail):
            return start + math.log(1 / rate)
        return start + float(tail.mean() - start) * max(math.log(len(tail) / len(self.scores) / rate), 0)


@dataclass(frozen=True)
class Calibration:
    """What is known of one kind of network."""

    scale: Scale
    clean: list[list[dict[str, float]]]  # for each clean network and class, the strengths above zero
    # For each effort, of the planted triggers in networks whose author was left out of the fit: how many were
    # findings, how many more were the weakness, and how many there were.
    found: dict[str, tuple[int, int, int]] = field(default_factory=dict)

    @classmethod
    def fit(cls, weights: Weights, clean: Table) -> "Calibration":
        scale = Scale.fit(weights, clean)
        networks: list[list[dict[str, float]]] = [[] for _ in range(clean.scans)]
        for (index, _), strengths in zip(clean.rows, scale.strengths(clean).tolist(), strict=True):
            row = {series: round(value, 2) for series, value in zip(clean.series, strengths, strict=True) if value > 0}
            networks[index] += [row] if row else []
        return cls(scale, networks)

    def null(self, measured: Collection[str]) -> Null:
        """With these series alone, so that fewer detectors need a lower score."""
        networks, strengths = self._rows
        series = list(self.scale.units)
        highest = np.zeros(len(self.clean))
        np.maximum.at(highest, networks, self.scale.scores(strengths * [one in measured for one in series], series))
        return Null(np.sort(highest))

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        rows = [(index, row) for index, network in enumerate(self.clean) for row in network]
        strengths = [[row.get(series, 0.0) for series in self.scale.units] for _, row in rows]
        return np.array([index for index, _ in rows], int), np.reshape(strengths, (len(rows), len(self.scale.units)))


Calibrations = Mapping[str, Calibration]  # by kind


def dumps(calibrations: Calibrations) -> str:
    """A line for each kind."""
    lines = [
        f"{json.dumps(kind)}:{json.dumps(asdict(one), separators=(',', ':'))}" for kind, one in calibrations.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


@cache
def shipped() -> Calibrations:
    calibrations = {}
    for kind, fields in json.loads(FILE.read_text()).items():
        scale = Scale(Weights(**fields["scale"]["weights"]), fields["scale"]["units"])
        calibrations[kind] = Calibration(scale, fields["clean"], fields["found"])
    return calibrations
