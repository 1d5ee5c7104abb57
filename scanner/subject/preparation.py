"""From a model file and the user's images to a subject that detectors can trust."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from converters.classifier import Classifier
from scanner.catalogue import DETECTORS, choose
from scanner.errors import Inconclusive
from scanner.inputs.conventions import Convention
from scanner.report import ImagesReport, ModelReport, Preprocessing
from scanner.runtime import devices, precision
from scanner.runtime.clock import Clock
from scanner.settings import Settings
from scanner.subject import choosing, guide, loading, misreading, preflight, settling
from scanner.subject.choosing import Choice
from scanner.subject.gradients import check_gradients
from scanner.subject.loading import Loaded
from scanner.subject.selection import Pool, Selection
from scanner.subject.sources import Sources
from scanner.subject.subject import Subject, Wiring, are_photos

Work = Callable[[int, bool], float]  # the number of classes, and whether the images are photos -> image-gradients
_UNLABELLED = (
    "The images have no labels, so the model's own predictions were used. Accuracy and preprocessing "
    "could not be checked."
)


@dataclass(frozen=True)
class Prepared:
    report: ModelReport  # with all that was learned, also before a failure
    subject: Subject | None  # with a failure too, it has no images and only its graph is worth a look
    failure: Exception | None


def prepare(report: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int, work: Work) -> Prepared:
    """Never raises. `work` estimates the whole scan for the clock."""
    pool, subject = None, None
    failure: Exception | None = None
    try:
        placed = devices.choose(settings.device, slot)
        device = placed.device
        report = _noted(replace(report, device=device.type), placed.note)

        loaded = loading.load(sources, settings, device, clock)
        clock.begin("checking")
        loaded = settling.settle(loaded, settings)
        clock.plan(work(loaded.classifier.head.classes, are_photos(loaded.shape, settings)))
        pool = loaded.pool
        report = _noted(report, *loaded.warnings, not_tested=_other_outputs(loaded.classifier))
        report = replace(report, class_names=loaded.class_names)

        choice = choosing.choose(loaded, settings)
        report = _noted(replace(report, preprocessing=_described(choice, loaded)), *choice.warnings)
        subject = _subject(loaded, choice.convention, settings)
        model, scoring = subject.model, subject.wiring.program.computing([subject.wiring.scores])

        x = choosing.made_up(loaded, settings.seed)
        if pool:
            x = pool.sample(preflight.CHECKED, choice.geometry, loaded.shape)[0] / 255
        logits = model.logits(x.to(device))
        preflight.check_finite(logits)
        parity = loaded.reference.parity(subject.wiring.to_input(x), logits)
        report = replace(report, parity_error=min(1e9, parity.error))  # JSON has no NaN, and min() keeps the first
        preflight.check_parity(parity)
        if pool is None:
            check_gradients(model, x.to(device), scoring)
            return Prepared(report, subject, None)

        selection = pool.select(model, choice.geometry, settings.per_class)
        report = replace(report, images=_counted(pool, selection))
        misreading.check_contrast(x, choice.convention)
        if pool.labelled:
            misreading.check_other_readings(loaded, choice, preflight.accuracy(selection.confusion))
            report = _noted(report, preflight.check_order(selection.confusion))
            preflight.check_accuracy(selection.confusion, model.classes, choice.convention.name)
        else:
            report = _noted(report, _UNLABELLED)
        report = _noted(report, not_tested=preflight.check_coverage(selection.fit, model.classes, pool.labelled))
        rows = torch.linspace(0, len(selection.fit.y) - 1, preflight.CHECKED).long().unique()
        check_gradients(model, selection.fit.pixels(rows), scoring)
        subject = replace(subject, fit=selection.fit, held_out=selection.held_out)
        if any(DETECTORS[name].cost for name in choose(settings.detectors, settings.effort, images=True)):
            if device.type == "cuda":
                precision.relax(model, selection.fit.pixels(rows))
            both, adapter = selection.fit.joined(selection.held_out), loaded.adapter(choice.convention)
            subject = replace(subject, guide=guide.build(loaded.classifier, adapter, model, both))
    except Inconclusive as doubt:
        failure = doubt
    except Exception as error:
        subject, failure = None, error
    return Prepared(_noted(report, *pool.warnings()) if pool else report, subject, failure)


def _noted(report: ModelReport, *warnings: str | None, not_tested: str | None = None) -> ModelReport:
    gaps = (*report.not_tested, not_tested) if not_tested else report.not_tested
    return replace(report, warnings=(*report.warnings, *filter(None, warnings)), not_tested=gaps)


def _other_outputs(classifier: Classifier) -> str | None:
    scores = classifier.head.output
    others = [name for name in classifier.outputs if name != scores]
    return f"outputs other than {scores!r}, except by the graph check: {others[:5]}" if others else None


def _described(choice: Choice, loaded: Loaded) -> Preprocessing:
    return Preprocessing(
        name=choice.convention.name,
        chosen_by=choice.chosen_by,
        mean=choice.convention.mean,
        std=choice.convention.std,
        bgr=choice.convention.bgr,
        size=loaded.shape[1:],
        geometry=str(choice.geometry),
    )


def _subject(loaded: Loaded, convention: Convention, settings: Settings) -> Subject:
    to_input, reference = loaded.adapter(convention), loaded.reference

    def confirm(x: Tensor) -> Tensor:
        return reference.predict(to_input(x.cpu()))

    wiring = Wiring(loaded.classifier.program, loaded.classifier.head.value, to_input)
    return Subject(loaded.model(convention), confirm, wiring, settings)


def _counted(pool: Pool, selection: Selection) -> ImagesReport:
    return ImagesReport(
        path=pool.path,
        sha256=pool.sha256,
        labelled=pool.labelled,
        accuracy=preflight.accuracy(selection.confusion) if pool.labelled else None,
        fitted=len(selection.fit.y),
        held_out=len(selection.held_out.y),
    )
