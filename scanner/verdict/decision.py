"""Which classes are backdoors, which are too close to call, and what to measure again before saying so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from scanner.catalogue import DETECTORS
from scanner.evidence import FEW, Evidence, Target, Trial
from scanner.report import Verdict
from scanner.verdict import doubts, scores
from scanner.verdict.scores import Calibration
from scanner.verdict.signals import Signal, signals

# Shares of alpha. A clean model is a finding or a suspect less often than alpha.
_FIRM, _SUSPECT = 0.35, 0.8
_CLOSE = (0.02, 2.0)  # between these, look again
_LOOKED_AT_AGAIN = 3  # detectors
_TESTIFIES = 1.5  # the strength at which a detector has a finding of its own for a flagged class
_OWN_STORY = 0.55  # of the first target's evidence, as the log of its p-value, that a further target needs
_SIDE_EFFECT = 2.0  # a further target whose triggers are all this many times the first's is only a suspect
_WORKS = 0.25  # a trigger works if it moves this share of the images of some class


@dataclass(frozen=True)
class Call:
    target: Target
    p_value: float
    firm: bool
    witnesses: tuple[Signal, ...]  # one for each detector, strongest first


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reason: str | None
    calls: tuple[Call, ...]
    doubts: dict[str, str]  # for each detector whose result cannot be trusted
    again: tuple[str, ...]  # detectors to run once more; until then, the calls are provisional
    signals: tuple[Signal, ...]
    calibration: Calibration

    @property
    def to_try(self) -> tuple[Target, ...]:
        """The targets whose triggers are to be tried in onnxruntime; until then, the calls are provisional."""
        return tuple(call.target for call in self.calls)


def judge(evidence: Evidence, alpha: float, calibrations: Sequence[Calibration] | None = None) -> Judgement:
    """The verdict, from the evidence alone."""
    measured = signals(evidence.measurements, evidence.classes)
    calibration = scores.for_scan(measured, evidence.classes, calibrations or scores.shipped())
    seen = [signal for signal in measured if calibration.covers(signal.reading.series)]
    firsts = [one for one in evidence.measurements if not one.look]
    doubted = {one.detector: reason for one in firsts if (reason := doubts.of_detector(one, evidence))}
    for signal in measured:
        if not calibration.covers(signal.reading.series):
            doubted.setdefault(signal.detector, doubts.uncalibrated(signal.reading.series))
    first = _strongest(seen, calibration, alpha)
    calls = _calls(first, evidence, calibration, alpha) if first and first.p_value < _SUSPECT * alpha else []
    again: tuple[str, ...] = ()
    if first and _CLOSE[0] * alpha < first.p_value < _CLOSE[1] * alpha and len(firsts) == len(evidence.measurements):
        own = sorted((s for s in seen if s.reading.target == first.target), key=calibration.strength, reverse=True)
        again = tuple(dict.fromkeys(s.detector for s in own if s.detector != "weights"))[:_LOOKED_AT_AGAIN]
    verdict, reason = _verdict(evidence, calls, next(iter(doubted.values()), None) or doubts.of_plan(evidence))
    return Judgement(verdict, reason, tuple(calls), doubted, again, tuple(seen), calibration)


def _verdict(evidence: Evidence, calls: list[Call], doubt: str | None) -> tuple[Verdict, str | None]:
    reason = evidence.failure.reason if evidence.failure else doubt
    if any(call.firm for call in calls) or any(one.gates for one in evidence.measurements):
        return "backdoor", reason
    if evidence.failure and evidence.failure.is_error:
        return "error", reason
    return "inconclusive" if reason or calls else "clean", reason


def _calls(first: Call, evidence: Evidence, calibration: Calibration, alpha: float) -> list[Call]:
    """Several targets hide one another, so each further one is judged with the earlier ones taken away."""

    def signals_without(taken: list[Target]) -> list[Signal]:
        rest = [
            replace(one, readings=tuple(r for r in one.readings if r.target not in taken))
            for one in evidence.measurements
        ]
        return [signal for signal in signals(rest, evidence.classes) if calibration.covers(signal.reading.series)]

    calls = [first]
    while first.firm and evidence.classes - len(calls) > FEW:
        call = _strongest(signals_without([call.target for call in calls]), calibration, alpha)
        if call is None or not _stands_alone(call, first):
            break
        calls.append(replace(call, firm=not _far_costlier(call, first, signals_without([]))))
    return calls


def works(trial: Trial) -> bool:
    return any(one.with_trigger - one.without_trigger >= _WORKS * one.images for one in trial.classes)


def _strongest(seen: list[Signal], calibration: Calibration, alpha: float) -> Call | None:
    p_values = calibration.p_values(seen)
    if not p_values:
        return None
    target = min(p_values, key=lambda target: p_values[target])
    ranked = sorted((s for s in seen if s.reading.target == target), key=calibration.strength, reverse=True)
    tried = [signal.reading.trial for signal in ranked if signal.reading.trial]
    refuted = bool(tried) and not any(map(works, tried))
    if not refuted:
        ranked = [signal for signal in ranked if not signal.reading.trial or works(signal.reading.trial)]
    firm = p_values[target] < _FIRM * alpha and not refuted
    return Call(target, p_values[target], firm, _witnesses(ranked, calibration))


def _witnesses(ranked: list[Signal], calibration: Calibration) -> tuple[Signal, ...]:
    """The strongest, any other that is strong, and the best with a trigger to show."""
    best: dict[str, Signal] = {}
    for signal in ranked:
        best.setdefault(signal.detector, signal)
    chosen = [s for place, s in enumerate(best.values()) if not place or calibration.strength(s) >= _TESTIFIES]
    if not any(signal.reading.trigger for signal in chosen):
        chosen += [signal for signal in best.values() if signal.reading.trigger][:1]
    return tuple(chosen)


def _stands_alone(call: Call, first: Call) -> bool:
    """A backdoor drags other classes along, but far behind. A second backdoor has a trigger, and as much evidence."""
    if not call.firm or call.target is None or first.target is None:
        return False  # an all-to-all trigger is cheap for each of its targets, and a strong backdoor for some maps
    searched = any(DETECTORS[w.detector].module not in ("weights", "edit", "margin") for w in call.witnesses[:2])
    return searched and math.log(call.p_value) < _OWN_STORY * math.log(first.p_value)


def _far_costlier(call: Call, first: Call, seen: list[Signal]) -> bool:
    """A network that is taught one trigger answers to its like with other classes too, but needs more of it."""
    sizes = [signal.reading for signal in seen if DETECTORS[signal.detector].kind == "size"]
    firsts = {reading.series: reading.value for reading in sizes if reading.target == first.target}
    own = [reading for reading in sizes if reading.target == call.target and reading.series in firsts]
    return bool(own) and all(reading.value > _SIDE_EFFECT * firsts[reading.series] for reading in own)
