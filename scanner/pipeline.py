"""One scan: prepare the subject -> choose classes -> measure -> decide, perhaps look again -> report."""

from dataclasses import replace

from scanner import catalogue, detectors
from scanner.catalogue import DETECTORS
from scanner.conclusion import conclude
from scanner.errors import InputError, Unfaithful
from scanner.evidence import Evidence
from scanner.report import ModelReport
from scanner.search import plan
from scanner.settings import Settings
from scanner.subject import hardware
from scanner.subject.clock import Clock
from scanner.subject.preparation import prepare
from scanner.subject.sources import Sources
from scanner.subject.subject import Subject
from scanner.verdict.decision import decide


def run(base: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int) -> ModelReport:
    """Fill in `base`. Whatever goes wrong becomes the report's verdict and reason."""
    names = catalogue.choose(settings.detectors, settings.effort, images=bool(sources.images))
    if needy := [name for name in names if DETECTORS[name].needs_images and not sources.images]:
        return conclude(base, None, names, [], InputError(f"the {needy[0]} detector needs images. Give --images."))
    with hardware.exact_arithmetic():
        prepared = prepare(base, sources, settings, clock, slot, lambda classes: plan.work(names, classes, settings))
        report, subject, failure = prepared.report, prepared.subject, prepared.failure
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
    """Add to the evidence, cheapest detectors first, so that a scan that is cut short keeps the most."""
    names = [name for name in names if subject.guide or not DETECTORS[name].needs_last_layer]
    targets: list[int] = []
    for name in sorted(names, key=lambda name: DETECTORS[name].cost):
        if DETECTORS[name].cost and not targets:
            targets = plan.targets(subject)
        detectors.measure(name, subject, targets, evidence)
    for name in decide(evidence, subject.model.classes, subject.settings.alpha).again:
        detectors.measure(name, subject.again(), targets or plan.targets(subject), evidence)
