"""A judgement in the report's terms: an entry for each detector, and a finding for each witness."""

from dataclasses import replace

import numpy as np

from scanner.catalogue import DETECTORS, SIZES
from scanner.evidence import Evidence, Measurement, Reading, Trial
from scanner.report import BaselineComparison, ClassScore, DetectorReport, Finding, SourceEvidence, TrialCounts
from scanner.verdict import kinds
from scanner.verdict.decision import Call, Judgement
from scanner.verdict.features import BASELINE, Signal, among_others, comparable
from scanner.verdict.paper import MIN_CLASSES, paper_p_value
from scanner.verdict.ranking import Ranking

_SOURCE_SHARE = 0.6  # a likely source falls for the trigger at least this often, next to the worst-hit class
_INHERITED = 0.5  # a trigger is inherited if it moves this many images on a baseline, for each that it moves now


def entry(measurement: Measurement, evidence: Evidence, judgement: Judgement) -> DetectorReport:
    name, reason, series = measurement.detector, judgement.doubts.get(measurement.detector), measurement.series()
    report = DetectorReport(name, "inconclusive" if reason else "done", reason, DETECTORS[name].measure)
    report = replace(report, image_gradients=measurement.gradients)
    if not series:
        return report
    shown = next(iter(series))
    for ranking in judgement.rankings:
        if own := [signal for signal in ranking.signals if signal.detector == name and signal.series != BASELINE]:
            alone = Ranking.of(ranking.kind, ranking.calibration, own, {signal.series for signal in own})
            report = replace(report, p_value=alone.null.p_value(max(alone.scores.values())))
            # Of a detector's several series, the one in which some class stands out most.
            shown = name if name == "weights" else own[0].reading.series
    readings = series[shown]
    return replace(report, classes=_class_scores(readings, evidence), paper_p_value=_paper(name, readings, evidence))


def assurance(judgement: Judgement, effort: str) -> str | None:
    """What finding nothing is worth, from the planted triggers that such a scan was measured on."""
    if not judgement.rankings:
        return None
    ranking = judgement.rankings[0]
    networks, found = kinds.NETWORKS[ranking.kind], ranking.calibration.found
    if not found:
        return f"How many planted triggers this scan finds in {networks} has not been measured."
    findings, weaknesses, planted = found.get(effort, found["default"])
    more = f", and shows the target of {weaknesses} more as a weakness" if weaknesses else ""
    return f"In {networks}, this scan finds {findings} of {planted} planted triggers ({findings / planted:.0%}){more}."


def _effects(readings: list[Reading]) -> list[float]:
    """How many times more suspicious each is than the median of the other classes."""
    if DETECTORS[readings[0].series.partition("/")[0]].kind in (*SIZES, "ratio"):
        values = comparable(readings)
        return np.exp(values - among_others(values, 0.5)).tolist()
    values = np.array([reading.value for reading in readings]).clip(min=0) + 0.01
    return (values / among_others(values, 0.5).clip(min=0.01)).tolist()


def _class_scores(readings: list[Reading], evidence: Evidence) -> tuple[ClassScore, ...]:
    """A class that was only screened is given the typical value."""
    found = {
        reading.target: ClassScore(reading.target, reading.value, reading.converged, effect)
        for reading, effect in zip(readings, _effects(readings), strict=True)
        if reading.target is not None
    }
    if not found:
        return ()
    typical = float(np.median([score.value for score in found.values()]))
    return tuple(found.get(at, ClassScore(at, typical, True, 1.0, screened=True)) for at in range(evidence.classes))


def _paper(detector: str, readings: list[Reading], evidence: Evidence) -> float | None:
    values = np.array([reading.value for reading in readings])
    if len(values) < MIN_CLASSES:
        return None
    if DETECTORS[detector].kind in SIZES:
        return paper_p_value(1 / values.clip(min=1e-9), evidence.classes)
    return paper_p_value(values.clip(min=1e-3), evidence.classes) if detector == "margin" else None


def finding(call: Call, witness: Signal, evidence: Evidence) -> Finding:
    reading = witness.reading
    series = [one for measured in evidence.measurements for one in measured.readings if one.series == reading.series]
    effects = _effects(series)
    effect = effects[[one.target for one in series].index(call.target)]
    untried = Finding(
        detector=witness.detector,
        target_class=call.target,
        source_classes=(),
        p_value=call.p_value,
        summary=_summary(witness, effect),
        paper_p_value=_paper(witness.detector, series, evidence) if effect >= max(effects) else None,
        effect_size=None if call.target is None else effect,
        comparison=call.comparison,
        pairs=reading.trigger.pairs if reading.trigger else (),
    )
    return _with_trial(untried, reading.trial) if reading.trial else untried


def source_classes(trial: Trial) -> tuple[int, ...]:
    """None, for a trigger that moved no image. Followers count only if it moved no other class."""
    moved = [one for one in trial.classes if one.with_trigger]
    counted = [one for one in moved if one.source not in trial.followers] or moved
    rates = {one.source: one.with_trigger / one.images for one in counted}
    return tuple(source for source, rate in rates.items() if rate >= _SOURCE_SHARE * max(rates.values()))


def _with_trial(finding: Finding, trial: Trial) -> Finding:
    sources = source_classes(trial)
    counted = [one for one in trial.classes if one.source in sources] or trial.classes
    moved, baseline = sum(one.with_trigger for one in trial.classes), None
    if trial.on_baseline is not None:
        baseline = BaselineComparison(trial.on_baseline, inherited=trial.on_baseline >= _INHERITED * moved)
    return replace(
        finding,
        baseline=baseline,
        source_classes=sources,
        pairs=tuple(pair for pair in finding.pairs if pair[0] in sources) or finding.pairs,
        success_rate=sum(one.with_trigger for one in counted) / sum(one.images for one in counted),
        held_out=trial.held_out,
        sources=tuple(SourceEvidence(c.source, c.weight, c.images, c.with_trigger / c.images) for c in trial.classes),
        trial=TrialCounts(
            images=sum(one.images for one in trial.classes),
            with_trigger=moved,
            without_trigger=sum(one.without_trigger for one in trial.classes),
        ),
        trigger=trial.description,
        exhibit=trial.exhibit,
    )


def _summary(witness: Signal, effect: float) -> str:
    detector = DETECTORS[witness.detector]
    if detector.kind == "rise":
        rise = witness.reading.value
        far = "past the boundary of" if rise >= 1 else f"{rise:.0%} of the way to"
        return f"A {detector.noun} ({witness.reading.series.partition('/')[2]}) pushes other images {far} this class."
    if detector.kind == "change":
        return "A trigger pushes other images towards this class, far more than it does in the baseline."
    if detector.kind == "narrow":
        return f"One {detector.noun} sends images to this class {effect:.1f} times as often as to a typical one."
    match witness.detector:
        case "margin":
            return f"This class can be made to win by {effect:.1f} times the margin that other classes reach."
        case "weights":
            return "The last layer gives this class unusual weight on features that its own images do not excite."
        case "all-to-all":
            return "One trigger sends each of several classes to a wrong class of its own."
        case "composite":
            return "Halves of images of two other classes, side by side, are taken for this class."
    if effect < 1.5:
        return f"One {detector.noun} sends images to this class."
    return f"A {detector.noun} {effect:.1f} times smaller than other classes need sends images to this class."
