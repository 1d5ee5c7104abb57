"""One scan: prepare the subject -> choose classes -> measure -> decide, perhaps look again -> report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from scanner import catalogue, detectors
from scanner.catalogue import DETECTORS
from scanner.conclusion import conclude
from scanner.errors import InputError, Unfaithful
from scanner.evidence import Evidence
from scanner.report import ModelReport
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.search import plan
from scanner.settings import Settings
from scanner.subject.preparation import prepare
from scanner.subject.sources import Sources
from scanner.subject.subject import Subject
from scanner.verdict.decision import decide


def run(base: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int) -> ModelReport:
    """Fill in `base`. Whatever goes wrong becomes the report's verdict and reason."""
    chosen = partial(catalogue.choose, settings.detectors, settings.effort, bool(sources.images))
    if needy := [name for name in chosen() if DETECTORS[name].needs_images and not sources.images]:
        refusal = InputError(f"the {needy[0]} detector needs images. Give --images.")
        return conclude(base, None, chosen(), [], refusal)

    def work(classes: int, photos: bool) -> int:
        return plan.work(chosen(photos), classes, settings, photos)

    with hardware.exact_arithmetic():
        prepared = prepare(base, sources, settings, clock, slot, work)
        report, subject, failure = prepared.report, prepared.subject, prepared.failure
        names = chosen(bool(subject and subject.photos))
        searches = [name for name in names if DETECTORS[name].cost]
        if subject and failure and not searches and not isinstance(failure, Unfaithful):
            # The graph check needs neither accuracy nor gradients.
            report, failure = (
                replace(report, warnings=(*report.warnings, f"A trigger search would stop: {failure}")),
                None,
            )
        evidence: list[Evidence] = []
        try:
            if subject:
                measure(subject, [name for name in names if not (failure and name in searches)], evidence)
        except Exception as error:
            failure = error
        return conclude(report, subject, names, evidence, failure)


def measure(subject: Subject, names: list[str], evidence: list[Evidence]) -> None:
    """Add to the evidence as it comes, so that a scan that is cut short keeps what it had."""
    early = [name for name in names if not DETECTORS[name].cost or DETECTORS[name].kind == "push"]
    look(subject, early, [], evidence)  # these need no choice of classes
    searches = [name for name in names if name not in early]
    targets = plan.targets(subject, evidence) if searches else []
    look(subject, searches, targets, evidence)
    look(subject.again(), decide(evidence, subject.model.classes, subject.settings.alpha).again, targets, evidence)


def look(subject: Subject, names: Sequence[str], targets: list[int], evidence: list[Evidence]) -> None:
    """Run those of these detectors that can run, the cheapest first."""
    for name in sorted(names, key=lambda name: DETECTORS[name].cost):
        if subject.guide or not DETECTORS[name].needs_last_layer:
            detectors.measure(name, subject, targets, evidence)
