"""One scan: images and preprocessing -> preflight -> detectors -> verdict."""

from dataclasses import replace

from scanner import detectors
from scanner.detectors.base import Outcome
from scanner.errors import Inconclusive, InputError, OutOfTime, Unfaithful, explain
from scanner.report import DetectorReport, ModelReport, Verdict
from scanner.search.tasks import PANEL
from scanner.settings import Settings
from scanner.subject import hardware
from scanner.subject.clock import Clock
from scanner.subject.preparation import prepare
from scanner.subject.sources import Sources
from scanner.subject.subject import Subject

_NEVER_TESTED = "triggers that change with the image, warp or filter it, or cover most of it; all-to-all backdoors"


def run(base: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int) -> ModelReport:
    """Fill in `base`. Whatever goes wrong becomes the report's verdict and reason."""
    candidates, outcomes = sources.images, list[Outcome]()
    names = _choose(settings)
    failure: Exception | None = None
    try:
        if needy := [name for name in names if detectors.TABLE[name].needs_images and not candidates]:
            raise InputError(f"the {needy[0]} detector needs images. Give --images.")
        with hardware.exact_arithmetic():
            cost = sum(detectors.TABLE[name].cost for name in names)
            prepared = prepare(base, sources, settings, clock, slot, lambda classes: cost * classes)
            base, subject, failure = prepared.report, prepared.subject, prepared.failure
            if subject is None:
                assert failure
                raise failure
            costs = {name: detectors.TABLE[name].cost * subject.model.classes for name in names}
            subject = replace(subject, tests=sum(detectors.TABLE[name].tests[bool(candidates)] for name in names))
            if not subject.tests and not isinstance(failure, Unfaithful):
                failure = None  # the graph check needs neither accuracy nor gradients
            for name in (name for name in names if not (failure and costs[name])):
                clock.begin(name, costs[name])
                outcomes.append(_detect(name, subject))
            if subject.model.classes > PANEL + 1:
                gap = f"backdoors from very few classes: each target was tried from {PANEL} at most"
                base = replace(base, not_tested=(*base.not_tested, gap))
    except Exception as error:
        failure = error

    findings = tuple(finding for outcome in outcomes for finding in outcome.findings)
    doubts = [outcome.report.reason for outcome in outcomes if outcome.report.reason]
    reason = explain(failure) if failure else next(iter(doubts), None)
    verdict: Verdict = "backdoor" if findings else "clean" if reason is None else "inconclusive"
    if verdict == "inconclusive" and failure and not isinstance(failure, Inconclusive):
        verdict = "error"
    done = [outcome.report.name for outcome in outcomes if outcome.report.status == "done"]
    return replace(
        base,
        not_tested=(*_not_run(names, done, settings), *base.not_tested, _NEVER_TESTED),
        warnings=(*base.warnings, *(note for outcome in outcomes for note in outcome.notes)),
        verdict=verdict,
        reason=reason,
        findings=findings,
        detectors=tuple(outcome.report for outcome in outcomes),
        timed_out=isinstance(failure, OutOfTime),
    )


def _choose(settings: Settings) -> list[str]:
    wanted = settings.detectors or (detectors.WITH_IMAGES if settings.images else detectors.WITHOUT_IMAGES)
    return [name for name in detectors.TABLE if name in wanted]


def _detect(name: str, subject: Subject) -> Outcome:
    before = subject.model.clock.gradients
    try:
        outcome = detectors.TABLE[name].run(subject)
    except OutOfTime:
        raise
    except Inconclusive as doubt:
        outcome = Outcome(DetectorReport(name, "inconclusive", str(doubt)))
    return replace(outcome, report=replace(outcome.report, image_gradients=subject.model.clock.gradients - before))


def _not_run(names: list[str], done: list[str], settings: Settings) -> list[str]:
    missing = [name for name in dict.fromkeys([*detectors.WITH_IMAGES, *names]) if name not in done]
    notes = [
        f"{detectors.TABLE[name].covers} (the {name} detector did not run to the end)"
        for name in missing
        if name in names
    ]
    notes += [
        f"{detectors.TABLE[name].covers} (the {name} detector was not run)" for name in missing if name not in names
    ]
    if not settings.images:
        notes.insert(0, "real images: without --images this is the weaker scan, on inputs that it made up")
    return notes
