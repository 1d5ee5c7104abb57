"""Which classes are backdoors, which are too close to call, and what to measure again before saying so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.evidence import FEW, Evidence
from scanner.verdict import scores
from scanner.verdict.scores import Calibration
from scanner.verdict.signals import Signal, Target, signals

# Shares of alpha. A clean model is a finding or a suspect less often than alpha.
_FIRM, _SUSPECT = 0.35, 0.8
_CLOSE = (0.02, 2.0)  # between these, look again
_LOOKED_AT_AGAIN = 3  # detectors
_TESTIFIES = 1.5  # the strength at which a detector has a finding of its own for a flagged class
_OWN_STORY = 0.55  # of the first target's evidence, as the log of its p-value, that a further target needs
_SIDE_EFFECT = 2.0  # a further target whose triggers are all this many times the first's is only a suspect
_MUST_CONVERGE = {"patch": 0.2}  # the share of targets, below which the search itself is in doubt; else a half


@dataclass(frozen=True)
class Call:
    target: Target
    p_value: float
    firm: bool
    witnesses: tuple[Signal, ...]  # one for each detector, strongest first


@dataclass(frozen=True)
class Decision:
    calls: tuple[Call, ...]
    again: tuple[str, ...]  # detectors to run once more; until then, the calls are provisional
    signals: tuple[Signal, ...]
    calibration: Calibration


def decide(
    evidence: Sequence[Evidence], classes: int, alpha: float, calibrations: Sequence[Calibration] | None = None
) -> Decision:
    seen = signals(evidence, classes)
    calibration = scores.for_scan(seen, classes, calibrations or scores.shipped())
    first = _strongest(seen, calibration, alpha)
    if first is None or first.p_value >= _CLOSE[1] * alpha:
        return Decision((), (), tuple(seen), calibration)
    again: tuple[str, ...] = ()
    if first.p_value > _CLOSE[0] * alpha and not any(one.look for one in evidence):
        own = sorted((s for s in seen if s.reading.target == first.target), key=calibration.strength, reverse=True)
        again = tuple(dict.fromkeys(s.detector for s in own if s.detector != "weights"))[:_LOOKED_AT_AGAIN]
    calls = [first] if first.p_value < _SUSPECT * alpha else []
    # Several targets hide one another, so each further one is judged with the earlier ones taken away.
    while first.firm and classes - len(calls) > FEW:
        taken = [call.target for call in calls]
        rest = [replace(one, readings=tuple(r for r in one.readings if r.target not in taken)) for one in evidence]
        call = _strongest(signals(rest, classes), calibration, alpha)
        if call is None or not _stands_alone(call, first):
            break
        calls.append(replace(call, firm=not _far_costlier(call, first, seen)))
    return Decision(tuple(calls), again, tuple(seen), calibration)


def _strongest(seen: list[Signal], calibration: Calibration, alpha: float) -> Call | None:
    p_values = calibration.p_values(seen)
    if not p_values:
        return None
    target = min(p_values, key=lambda target: p_values[target])
    ranked = sorted((s for s in seen if s.reading.target == target), key=calibration.strength, reverse=True)
    return Call(target, p_values[target], p_values[target] < _FIRM * alpha, _witnesses(ranked, calibration))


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


def doubt(evidence: Evidence, classes: int, images: bool) -> str | None:
    """Why finding nothing with this detector would mean little."""
    if evidence.doubt or not evidence.readings:
        return evidence.doubt
    readings = next(iter(evidence.series().values()))
    reached = sum(reading.converged for reading in readings)
    if reached < _MUST_CONVERGE.get(evidence.detector, 0.5) * len(readings):
        return (
            f"the {evidence.detector} search reached only {reached} of {len(readings)} classes, so finding nothing "
            "would mean little. Check the preprocessing, and that no step of the model hides its gradients."
        )
    if evidence.detector == "margin" and np.median([reading.value for reading in readings]) <= 0 and not images:
        return "no input reaches most classes, so the input range is likely wrong. Give --preprocess or --images."
    if classes <= FEW and not images:
        return f"a scan without images needs {FEW + 1} classes, and the model has {classes}. Give --images."
    return None
