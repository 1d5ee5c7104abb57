"""One scan's classes, ranked against the clean networks of one kind."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from scanner.evidence import Evidence, Target
from scanner.report import Comparison
from scanner.verdict import kinds
from scanner.verdict.calibration import Calibration, Calibrations, Null, Table
from scanner.verdict.features import BASELINE, Signal, judged_as, signals


@dataclass(frozen=True)
class Ranking:
    kind: str
    calibration: Calibration
    signals: tuple[Signal, ...]  # the strongest first
    scores: dict[Target, float]  # the highest first
    null: Null

    @classmethod
    def of(cls, kind: str, calibration: Calibration, seen: Sequence[Signal], measured: Collection[str]) -> "Ranking":
        scale, table = calibration.scale, Table([seen])
        scores = scale.scores(scale.strengths(table), table.series).tolist()
        ranked = sorted(zip(table.rows, scores, strict=True), key=lambda entry: -entry[1])
        strongest_first = tuple(sorted(seen, key=scale.strength, reverse=True))
        by_target = {target: score for (_, target), score in ranked}
        return cls(kind, calibration, strongest_first, by_target, calibration.null(measured))

    def comparison(self, target: Target, rate: float) -> Comparison:
        """`rate` is the share of clean networks that may be findings."""
        score = self.scores[target]
        return Comparison(
            networks=kinds.NETWORKS[self.kind],
            clean_models=len(self.null.scores),
            as_strong=self.null.as_strong(score),
            score=round(score, 3),
            needed=round(self.null.line(rate), 3),
            clean_scores=tuple(self.null.scores.round(2).tolist()),
        )


def rankings(evidence: Evidence, calibrations: Calibrations) -> tuple[list[Ranking], list[Signal]]:
    """The main one first; and the signals that no calibration covers."""
    measured = {BASELINE, *(judged_as(series) for one in evidence.measurements for series in one.series())}
    found, uncalibrated = [], []
    for kind, alike in kinds.by_kind(signals(evidence), evidence).items():
        known = calibrations[kind].scale.units if kind in calibrations else {}
        uncalibrated += [signal for signal in alike if signal.series not in known]
        if covered := [signal for signal in alike if signal.series in known]:
            found.append(Ranking.of(kind, calibrations[kind], covered, measured))
    return found, uncalibrated
