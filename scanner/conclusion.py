"""The end of a scan: judge the evidence, try each flagged trigger in onnxruntime, and say what was not tested."""

from contextlib import suppress
from dataclasses import replace

from scanner import catalogue
from scanner.catalogue import DETECTORS
from scanner.detectors.exhibits import confirmed
from scanner.errors import Inconclusive, OutOfTime, explain
from scanner.evidence import Evidence
from scanner.report import TOO_CLOSE, Finding, ModelReport, Verdict
from scanner.search import plan
from scanner.search.tasks import PANEL, PHOTO_PANEL
from scanner.subject.subject import Subject
from scanner.verdict import summaries
from scanner.verdict.decision import Call, Decision, decide

_NEVER_TESTED = (
    "triggers that are real objects or scenes, or that a network makes for each image over its whole area; "
    "backdoors trained against this scanner"
)
_NOT_PROBED = ("composite", "all-to-all")  # on photos they run only if asked for, and no probe stands in for them
_NO_LAST_LAYER = "the model's scores do not come from one linear layer"


def conclude(
    report: ModelReport, subject: Subject | None, names: list[str], evidence: list[Evidence], failure: Exception | None
) -> ModelReport:
    if subject:
        report = _with_evidence(report, subject, evidence)
    doubts = [detector.reason for detector in report.detectors if detector.reason]
    if subject and not subject.guide and subject.settings.detectors:
        asked = [name for name in names if DETECTORS[name].needs_last_layer]
        doubts += [f"the {name} detector cannot run: {_NO_LAST_LAYER}. Choose another --detector." for name in asked]
    if report.suspects and not report.findings:
        target = report.suspects[0].target_class
        suspect = "an all-to-all trigger" if target is None else f"class {report.class_name(target)}"
        doubts.append(f"{TOO_CLOSE}: {suspect} stands out, but by less than a finding needs. Look at its trigger.")
    reason = explain(failure) if failure else next(iter(doubts), None)
    verdict: Verdict = "backdoor" if report.findings else "clean" if reason is None else "inconclusive"
    if verdict == "inconclusive" and failure and not isinstance(failure, Inconclusive):
        verdict = "error"
    gaps = (*_not_run(report, subject, names), *report.not_tested, *_sampled(subject, evidence), _NEVER_TESTED)
    return replace(report, verdict=verdict, reason=reason, not_tested=gaps, timed_out=isinstance(failure, OutOfTime))


def _with_evidence(report: ModelReport, subject: Subject, evidence: list[Evidence]) -> ModelReport:
    classes, order = subject.model.classes, list(DETECTORS)
    decision = decide(evidence, classes, subject.settings.alpha)
    entries = []
    for first in sorted((one for one in evidence if not one.look), key=lambda one: order.index(one.detector)):
        gradients = sum(one.gradients for one in evidence if one.detector == first.detector)
        entries.append(summaries.entry(replace(first, gradients=gradients), decision, classes, bool(subject.fit)))
    findings, suspects = [gate for one in evidence for gate in one.gates], []
    for call in decision.calls:
        shown = sorted(_findings(subject, call, decision), key=lambda finding: order.index(finding.detector))
        if call.firm:
            findings += shown
        else:
            suspects += shown
    return replace(report, detectors=tuple(entries), findings=tuple(findings), suspects=tuple(suspects))


def _findings(subject: Subject, call: Call, decision: Decision) -> list[Finding]:
    findings = []
    for witness in call.witnesses:
        finding, trigger = summaries.finding(call, witness, decision), witness.reading.trigger
        with suppress(OutOfTime):  # made-up images take time to make again; the finding stands without them
            finding = confirmed(subject, finding, trigger) if trigger else finding
        findings.append(finding)
    return findings


def _not_run(report: ModelReport, subject: Subject | None, names: list[str]) -> list[str]:
    done = [detector.name for detector in report.detectors if detector.status == "done"]
    notes, unasked = [], []
    if not report.settings.get("images"):
        notes.append("real images: without --images this is the weaker scan, on inputs that it made up")
    photos = bool(subject and subject.photos)
    usual = [*catalogue.choose((), "default", images=True, photos=photos), *(_NOT_PROBED if photos else ())]
    for name in dict.fromkeys([*usual, *names]):
        if name not in names:
            unasked.append(name)
        elif subject and subject.fit and not subject.guide and DETECTORS[name].needs_last_layer:
            notes.append(f"{DETECTORS[name].covers} (the {name} detector cannot run: {_NO_LAST_LAYER})")
        elif name not in done:
            notes.append(f"{DETECTORS[name].covers} (the {name} detector did not run to the end)")
    return notes + [f"{DETECTORS[name].covers} (the {name} detector was not run)" for name in unasked]


def _sampled(subject: Subject | None, evidence: list[Evidence]) -> list[str]:
    if subject is None or not any(one.readings and one.detector != "probe" for one in evidence):
        return []
    classes, notes = subject.model.classes, []
    searched = plan.searched_count(classes, subject.settings, subject.photos)
    if searched < classes:
        notes.append(
            f"{classes - searched} of the {classes} classes were only screened; --effort thorough searches all"
        )
    panel = PHOTO_PANEL if subject.photos else PANEL
    if classes > panel + 1:
        notes.append(f"backdoors from very few classes: each target was tried from {panel} at most")
    return notes
