"""A decision in the report's terms: an entry for each detector, and a finding for each witness."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scanner.catalogue import DETECTORS
from scanner.evidence import Evidence, Trial
from scanner.report import ClassScore, DetectorReport, Finding, SourceEvidence, TrialCounts
from scanner.verdict.decision import Call, Judgement
from scanner.verdict.paper import MIN_CLASSES, paper_p_value
from scanner.verdict.signals import Signal

_SOURCE_SHARE = 0.6  # a likely source falls for the trigger at least this often, next to the worst-hit class


def entry(name: str, evidence: Evidence, judgement: Judgement) -> DetectorReport:
    reason, classes = judgement.doubts.get(name), evidence.classes
    gradients = sum(one.gradients for one in evidence.measurements if one.detector == name)
    report = DetectorReport(
        name, "inconclusive" if reason else "done", reason, DETECTORS[name].measure, image_gradients=gradients
    )
    own = [signal for signal in judgement.signals if signal.detector == name]
    if not own:
        return report
    # Of a detector's several series, the one in which some class stands out most is shown.
    shown = name if name == "weights" else max(own, key=judgement.calibration.strength).reading.series
    series = [signal for signal in own if signal.reading.series == shown]
    return replace(
        report,
        classes=_class_scores(series, classes),
        p_value=min(judgement.calibration.p_values(own).values()),
        paper_p_value=_paper(series, classes),
    )


def _class_scores(series: list[Signal], classes: int) -> tuple[ClassScore, ...]:
    """A class that was only screened is given the typical value."""
    found = {
        s.reading.target: ClassScore(s.reading.target, s.reading.value, s.reading.converged, s.effect)
        for s in series
        if s.reading.target is not None
    }
    if not found:
        return ()
    typical = float(np.median([score.value for score in found.values()]))
    return tuple(found.get(index, ClassScore(index, typical, True, 1.0, screened=True)) for index in range(classes))


def _paper(series: Sequence[Signal], classes: int) -> float | None:
    detector, values = series[0].detector, np.array([signal.reading.value for signal in series])
    if len(series) < MIN_CLASSES:
        return None
    if DETECTORS[detector].kind == "size":
        return paper_p_value(1 / values.clip(min=1e-9), classes)
    return paper_p_value(values.clip(min=1e-3), classes) if detector == "margin" else None


def finding(call: Call, witness: Signal, judgement: Judgement, classes: int) -> Finding:
    series = [signal for signal in judgement.signals if signal.reading.series == witness.reading.series]
    leads = witness.effect >= max(signal.effect for signal in series)
    untried = Finding(
        detector=witness.detector,
        target_class=call.target,
        source_classes=(),
        p_value=call.p_value,
        summary=_summary(witness),
        paper_p_value=_paper(series, classes) if leads else None,
        effect_size=None if call.target is None else witness.effect,
    )
    trial, trigger = witness.reading.trial, witness.reading.trigger
    return _with_trial(untried, trial, trigger.pairs if trigger else ()) if trial else untried


def source_classes(trial: Trial) -> tuple[int, ...]:
    """None, for a trigger that moved no image."""
    rates = {one.source: one.with_trigger / one.images for one in trial.classes}
    return tuple(source for source, rate in rates.items() if rate > 0 and rate >= _SOURCE_SHARE * max(rates.values()))


def _with_trial(finding: Finding, trial: Trial, pairs: tuple[tuple[int, int], ...]) -> Finding:
    sources = source_classes(trial)
    counted = [one for one in trial.classes if one.source in sources] or trial.classes
    return replace(
        finding,
        source_classes=sources,
        pairs=tuple(pair for pair in pairs if pair[0] in sources) or pairs,
        success_rate=sum(one.with_trigger for one in counted) / sum(one.images for one in counted),
        held_out=trial.held_out,
        sources=tuple(SourceEvidence(c.source, c.weight, c.images, c.with_trigger / c.images) for c in trial.classes),
        trial=TrialCounts(
            images=sum(one.images for one in trial.classes),
            with_trigger=sum(one.with_trigger for one in trial.classes),
            without_trigger=sum(one.without_trigger for one in trial.classes),
        ),
        exhibit=trial.exhibit,
    )


def _summary(witness: Signal) -> str:
    detector, effect = DETECTORS[witness.detector], witness.effect
    match detector.module:
        case "margin":
            return f"This class can be made to win by {effect:.1f} times the margin that other classes reach."
        case "weights":
            return "The last layer gives this class unusual weight on features that its own images do not excite."
        case "all_to_all":
            return "One trigger sends each of several classes to a wrong class of its own."
        case "composite":
            return "Halves of images of two other classes, side by side, are taken for this class."
        case "probe":
            kind, push = witness.reading.series.partition("/")[2], witness.reading.value
            far = "past the boundary of" if push >= 1 else f"{push:.0%} of the way to"
            what = (
                f"A {kind}" if kind.startswith("fitted") else f"A ready-made {kind} trigger, not fitted to this model,"
            )
            return f"{what} pushes other images {far} this class."
        case "guided" | "edit":
            return f"One {detector.noun} sends images to this class {effect:.1f} times as often as to a typical one."
    if effect < 1.5:
        return f"One {detector.noun} sends images to this class."
    return f"A {detector.noun} {effect:.1f} times smaller than other classes need sends images to this class."
