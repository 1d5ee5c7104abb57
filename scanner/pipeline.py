"""One scan: prepare the subject -> measure -> judge -> report. The benchmarks call the same `measure` and `judge`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scanner import catalogue
from scanner.catalogue import CHANGES, DETECTORS
from scanner.detectors import screening
from scanner.errors import Inconclusive, InputError, OutOfTime, Unfaithful, explain
from scanner.evidence import Evidence, Failure
from scanner.report import ModelReport
from scanner.reporting import heads
from scanner.reporting.conclusion import conclude
from scanner.reporting.renumbering import renumbered
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.settings import Settings
from scanner.subject.loading import several_outputs
from scanner.subject.preparation import WHOLE, Part, Prepared, prepare
from scanner.subject.sources import Sources
from scanner.trials import followers
from scanner.trials.gathering import Gathering
from scanner.triggers.trigger_file import with_headers
from scanner.verdict.decision import Judgement, judge
from scanner.verdict.suspects import most_suspicious

Judge = Callable[[Evidence], Judgement]


def run(base: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int) -> ModelReport:
    """Fill in `base`. Whatever goes wrong becomes the report's verdict and reason."""
    prepare_part = partial(prepare_for, base, sources, settings, clock, slot)
    with hardware.exact_arithmetic():
        if roles := several_outputs(sources, settings):
            return heads.scan_all(roles, settings.scores, prepare_part, partial(_scan, settings=settings))
        return _scan(prepare_part(), settings)


def _scan(prepared: Prepared, settings: Settings) -> ModelReport:
    """Of one head."""
    judged = partial(judge, alpha=settings.alpha / prepared.part.heads)
    evidence = measure(prepared, settings, judged)
    report = conclude(prepared.report, settings, evidence, judged(evidence))
    report = renumbered(report, prepared.kept, prepared.class_names)
    return with_headers(report, prepared.choice, prepared.classes) if prepared.choice else report


def prepare_for(
    base: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int, part: Part = WHOLE
) -> Prepared:
    """The subject, checked as far as these settings' detectors need."""
    names = _planned(settings)
    if needy := [name for name in names if DETECTORS[name].needs_images and not sources.images]:
        return Prepared(base, failure=InputError(f"the {needy[0]} detector needs images. Give --images."))
    if CHANGES in names and not sources.baselines:
        return Prepared(base, failure=InputError(f"the {CHANGES} detector needs an earlier version. Give --baseline."))

    def work(classes: int, photos: bool) -> int:
        return part.heads * screening.work(
            _planned(settings, photos, bool(sources.baselines)), classes, settings, photos
        )

    prepared = prepare(base, sources, settings, clock, slot, work, part)
    report, failure = prepared.report, prepared.failure
    searches = any(DETECTORS[name].cost for name in names)
    if prepared.network and failure and not searches and not isinstance(failure, Unfaithful):
        # The graph check needs neither accuracy nor gradients.
        warnings = (*report.warnings, f"A trigger search would stop: {failure}")
        prepared = replace(prepared, report=replace(report, warnings=warnings), failure=None)
    return prepared if searches else replace(prepared, doubt=None)


def measure(prepared: Prepared, settings: Settings, judged: Judge) -> Evidence:
    """Never raises: a scan that is cut short keeps what it had. `judged` says what is worth measuring further."""
    network, subject, failure = prepared.network, prepared.subject, prepared.failure
    if network is None:
        return Evidence(planned=tuple(_planned(settings)), failure=_stopped(failure))
    planned = _planned(settings, network.photos, bool(subject and subject.baselines))
    gathering, images = Gathering(network, planned), prepared.report.images
    if subject:
        gathering.count_images(subject)
    try:
        gathering.read_graph()
        if subject and images and not images.labelled:
            gathering.weigh_unlabelled_images(subject, against_made_up=bool(prepared.on_stand_ins))
        if prepared.on_stand_ins and not failure and not (subject and judged(gathering.evidence).worth_searching):
            subject = prepared.on_stand_ins()
            gathering.start_again(subject, _planned(replace(settings, images=None), network.photos))
        if subject and judged(gathering.evidence).worth_searching:
            gathering.search(subject, partial(most_suspicious, effort=settings.effort))
    except Exception as error:
        failure = error
    try:
        if subject:
            gathering.try_triggers(subject, lambda evidence: judged(evidence).to_try)
            flagged = [[one.reading for one in call.witnesses] for call in judged(gathering.evidence).calls]
            gathering.evidence = followers.marked(subject, gathering.evidence, flagged)
    except Exception as error:
        failure = failure or error
    if prepared.doubt and not failure:
        failure = Inconclusive(prepared.doubt)
    return replace(gathering.evidence, failure=_stopped(failure))


def _stopped(error: Exception | None) -> Failure | None:
    if error is None:
        return None
    return Failure(explain(error), is_error=not isinstance(error, Inconclusive), timed_out=isinstance(error, OutOfTime))


def _planned(settings: Settings, photos: bool = False, baselines: bool = False) -> list[str]:
    return catalogue.choose(settings.detectors, settings.effort, bool(settings.images), photos, baselines)
