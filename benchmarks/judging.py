"""Fit the verdict on the clean models of the "tune" part, and judge stored scans with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from benchmarks import store
from scanner import catalogue
from scanner.verdict import scores
from scanner.verdict.decision import Call, decide, doubt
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
        if scan.part == "tune" and scan.run in ("default", "no-images") and not scan.targets and not scan.failure:
            seen = signals(scan.evidence, scan.classes)  # second looks too, as in the scans that it judges
            (band,) = scores.bands(seen, scan.classes)
            models[band].append(seen)
    return [scores.Calibration.fit(models[band], band) for band in models]


def detectors(scan: store.Scan, effort: str) -> list[str]:
    """Those that a scan of this model at this effort consists of."""
    if scan.run in ("default", "thorough") or scan.run.startswith("seed"):
        return [name for name in catalogue.choose((), effort, True, scan.photos) if name != "graph"]
    return [one.detector for one in scan.evidence]


def is_measured(scan: store.Scan, effort: str) -> bool:
    """Without a last layer, the detectors that need one are rightly missing."""
    needed = {name for name in detectors(scan, effort) if not catalogue.DETECTORS[name].needs_last_layer}
    return not scan.failure and needed <= {one.detector for one in scan.evidence}


def judge(
    scan: store.Scan, calibrations: Sequence[scores.Calibration], effort: str = "default", without: Sequence[str] = ()
) -> Result:
    """As a scan would: a second look counts only if it is asked for."""
    names = [name for name in detectors(scan, effort) if name not in without]
    evidence = [one for one in scan.evidence if not one.look and one.detector in names]
    doubts = [scan.failure, *(doubt(one, scan.classes, scan.run != "no-images") for one in evidence)]
    decision = decide(evidence, scan.classes, ALPHA, calibrations)
    seconds = [one for one in scan.evidence if one.look and one.detector in decision.again]
    unfinished = len(seconds) < len(decision.again)
    if seconds:
        decision = decide(evidence + seconds, scan.classes, ALPHA, calibrations)
    firm = any(call.firm for call in decision.calls)
    verdict = "backdoor" if firm else "inconclusive" if decision.calls or any(doubts) else "clean"
    cost = scan.screening + sum(one.gradients + one.forwards // 3 for one in evidence)
    return Result(scan, decision.calls, verdict, unfinished, cost)
