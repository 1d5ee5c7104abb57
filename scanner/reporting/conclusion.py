"""The report of a scan: what was found, and what was not tested."""

from dataclasses import replace

from scanner import catalogue
from scanner.catalogue import DETECTORS, SIZES
from scanner.detectors import screening
from scanner.evidence import Evidence
from scanner.report import TOO_CLOSE, Coverage, Finding, ModelReport
from scanner.reporting import summaries
from scanner.search.tasks import PANEL, PHOTO_PANEL
from scanner.settings import Settings
from scanner.verdict import doubts
from scanner.verdict.decision import Call, Judgement

_NEVER_TESTED = (
    "triggers that are real objects or scenes, or that a network makes for each image over its whole area; "
    "backdoors trained against this scanner"
)
_NOT_PROBED = ("composite", "all-to-all")  # on photos they run only if asked for, and no probe stands in for them


def conclude(report: ModelReport, settings: Settings, evidence: Evidence, judgement: Judgement) -> ModelReport:
    ran = sorted(evidence.measurements, key=lambda one: list(DETECTORS).index(one.detector))
    findings, suspects = [gate for one in evidence.measurements for gate in one.gates], list[Finding]()
    for call in judgement.calls:
        (findings if call.firm else suspects).extend(_findings(call, evidence))
    reason = judgement.reason
    too_close = reason is None and bool(suspects) and not findings
    if too_close:
        target = suspects[0].target_class
        suspect = "an all-to-all trigger" if target is None else f"class {report.class_name(target)}"
        reason = f"{TOO_CLOSE}: {suspect} stands out, but by less than a finding needs. Look at its trigger."
        if target is not None and evidence.images and not evidence.images[target]:
            reason = f"{TOO_CLOSE}: {suspect} stands out, as a class without images often does. Add images of it."
        if doubts.cannot_accuse(evidence):
            reason = f"{TOO_CLOSE}: {suspect} stands out, as it can on images from another task. Leave out --images."
    done = [one.detector for one in ran if one.detector not in judgement.doubts]
    return replace(
        report,
        verdict=judgement.verdict,
        reason=reason,
        too_close=too_close,
        foreign_images=evidence.stand_ins == "foreign",
        findings=tuple(findings),
        suspects=tuple(suspects),
        weaknesses=tuple(_findings(judgement.weakness, evidence)) if judgement.weakness else (),
        assurance=None if evidence.by_name or reason else summaries.assurance(judgement, settings.effort),
        detectors=tuple(summaries.entry(one, evidence, judgement) for one in ran),
        not_tested=(
            *_not_run(settings, evidence, done),
            *report.not_tested,
            *_sampled(settings, evidence),
            _NEVER_TESTED,
        ),
        coverage=_coverage(report, settings, evidence, done) if evidence.classes else None,
        timed_out=bool(evidence.failure and evidence.failure.timed_out),
    )


def _findings(call: Call, evidence: Evidence) -> list[Finding]:
    witnesses = sorted(call.witnesses, key=lambda witness: list(DETECTORS).index(witness.detector))
    return [summaries.finding(call, witness, evidence) for witness in witnesses]


def _coverage(report: ModelReport, settings: Settings, evidence: Evidence, done: list[str]) -> Coverage:
    """The outputs are filled in by whoever chose the head."""
    usual = catalogue.choose((), "default", bool(settings.images), evidence.photos)
    counts = evidence.images if evidence.images and not evidence.stand_ins else (0,) * evidence.classes
    return Coverage(
        outputs=report.coverage.outputs if report.coverage else (),
        outputs_left_out=report.coverage.outputs_left_out if report.coverage else (),
        classes=evidence.classes,
        classes_without_images=tuple(index for index, count in enumerate(counts) if not count),
        detectors=tuple(done),
        detectors_left_out=tuple(name for name in dict.fromkeys([*usual, *evidence.planned]) if name not in done),
    )


def _not_run(settings: Settings, evidence: Evidence, done: list[str]) -> list[str]:
    notes, unasked = [], []
    if not settings.images:
        notes.append("real images: without --images this is the weaker scan, on inputs that it made up")
    elif evidence.stand_ins:
        notes.append(
            "images of the model's task: the unlabelled ones may be from another, so this is the weaker scan, "
            "on stand-ins made from them"
        )
    if evidence.stand_ins and (missing := evidence.images.count(0)):
        notes.append(
            f"{missing} of the {evidence.classes} classes as sources (no stand-ins); they were tested as targets"
        )
    usual = catalogue.choose((), "default", images=True, photos=evidence.photos)
    for name in dict.fromkeys([*usual, *(_NOT_PROBED if evidence.photos else ()), *evidence.planned]):
        if name not in evidence.planned:
            unasked.append(name)
        elif name in evidence.unable:
            notes.append(f"{DETECTORS[name].covers} (the {name} detector cannot run: {evidence.unable[name]})")
        elif name not in done:
            notes.append(f"{DETECTORS[name].covers} (the {name} detector did not run to the end)")
    return notes + [f"{DETECTORS[name].covers} (the {name} detector was not run)" for name in unasked]


def _sampled(settings: Settings, evidence: Evidence) -> list[str]:
    if not any(one.readings and one.detector != "probe" for one in evidence.measurements):
        return []
    classes, notes = evidence.classes, []
    searched = screening.searched_count(classes, settings, evidence.photos)
    if searched < classes:
        notes.append(
            f"{classes - searched} of the {classes} classes were only screened; --effort thorough searches all"
        )
    for one in evidence.measurements:
        taken = len({reading.target for reading in one.readings})
        if DETECTORS[one.detector].suspects and not one.doubt and taken < searched:
            notes.append(
                f"the {one.detector} search took the {taken} classes that shorter ones suspect most; "
                "--effort thorough searches all"
            )
    panel = PHOTO_PANEL if evidence.photos else PANEL
    if classes > panel + 1 and any(DETECTORS[name].kind in SIZES for name in evidence.planned):
        notes.append(f"backdoors from very few classes: each target was tried from {panel} at most")
    return notes
