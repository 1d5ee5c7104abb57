"""Fit the verdict on the clean models of the "tune" part, and judge stored scans with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

from benchmarks import store
from scanner import catalogue
from scanner.verdict import scores
from scanner.verdict.decision import Call, judge
from scanner.verdict.signals import Signal, signals

ALPHA = 0.05


@dataclass(frozen=True)
class Result:
    scan: store.Scan
    calls: tuple[Call, ...]
    verdict: str
    unfinished: bool  # the verdict asks for a second look, which has not been measured
    cost: int  # image-gradients of the first look, with a forward pass counted as a third

    @property
    def named(self) -> set[int | None]:
        return {call.target for call in self.calls if call.firm}

    @property
    def hit(self) -> bool:
        return bool(self.named & set(self.scan.targets))


def fit(scans: Sequence[store.Scan]) -> list[scores.Calibration]:
    models: dict[scores.Band, list[list[Signal]]] = {band: [] for band in get_args(scores.Band)}
    for scan in scans:
        evidence = scan.evidence
        if scan.part == "tune" and scan.run in ("default", "no-images") and not scan.targets and not evidence.failure:
            seen = signals(evidence.measurements, evidence.classes)  # second looks too, as in the scans that it judges
            (band,) = scores.bands(seen, evidence.classes)
            models[band].append(seen)
    return [scores.Calibration.fit(models[band], band) for band in models]


def detectors(scan: store.Scan, effort: str) -> list[str]:
    """Those that a scan of this model at this effort consists of."""
    if scan.evidence.by_name or not scan.evidence.images:
        return list(scan.evidence.planned)
    return catalogue.choose((), effort, True, scan.evidence.photos)


def is_measured(scan: store.Scan, effort: str) -> bool:
    needed = {name for name in detectors(scan, effort) if name != "graph" and name not in scan.evidence.unable}
    return not scan.evidence.failure and needed <= {one.detector for one in scan.evidence.measurements}


def replay(
    scan: store.Scan, calibrations: Sequence[scores.Calibration], effort: str = "default", without: Sequence[str] = ()
) -> Result:
    """Judge the part of the evidence that a scan would have measured: a second look only if it is asked for."""
    names, stored = [name for name in detectors(scan, effort) if name not in without], scan.evidence.measurements
    firsts = tuple(one for one in stored if not one.look and one.detector in names)
    evidence = replace(scan.evidence, planned=tuple(names), measurements=firsts)
    judgement = judge(evidence, ALPHA, calibrations)
    seconds = tuple(one for one in stored if one.look and one.detector in judgement.again)
    unfinished = len(seconds) < len(judgement.again)
    if seconds:
        judgement = judge(replace(evidence, measurements=firsts + seconds), ALPHA, calibrations)
    cost = evidence.screening + sum(one.gradients + one.forwards // 3 for one in firsts)
    return Result(scan, judgement.calls, judgement.verdict, unfinished, cost)
