"""From a model file and the user's images to a subject that detectors can trust."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from converters.classifier import Classifier
from scanner.errors import Inconclusive
from scanner.inputs.conventions import Convention
from scanner.report import ImagesReport, ModelReport, Preprocessing
from scanner.settings import Settings
from scanner.subject import devices, loading, preflight, preprocessing
from scanner.subject.clock import Clock
from scanner.subject.loading import Loaded
from scanner.subject.selection import Pool, Selection
from scanner.subject.sources import Sources
from scanner.subject.subject import Subject, Wiring

_SAMPLE = 256  # images for choosing the preprocessing
_CHECKED = 12  # images for the parity and gradient checks
_UNLABELLED = (
    "The images have no labels, so the model's own predictions were used. Accuracy and preprocessing "
    "could not be checked."
)


@dataclass(frozen=True)
class Prepared:
    report: ModelReport  # with all that was learned, also before a failure
    subject: Subject | None  # with a failure too, it has no images and only its graph is worth a look
    failure: Exception | None


def prepare(
    report: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int, work: Callable[[int], float]
) -> Prepared:
    """Never raises. `work` estimates the whole scan from the number of classes, for the clock."""
    pool, subject, failure = None, None, None
    try:
        choice = devices.choose(settings.device, slot)
        device = choice.device
        report = _noted(replace(report, device=device.type), choice.note)

        loaded = loading.load(sources, settings, device)
        pool = loaded.pool
        report = _noted(report, *loaded.warnings, not_tested=_other_outputs(loaded.classifier))
        report = replace(report, class_names=loaded.class_names)
        clock.plan(work(loaded.classifier.head.classes))
        clock.begin("checking")

        convention, chosen_by = _convention(loaded, settings, clock)
        report = replace(report, preprocessing=_described(convention, chosen_by, loaded))
        subject = _subject(loaded, convention, settings, clock)
        model = subject.model

        x = pool.sample(_CHECKED, loaded.geometry, loaded.shape)[0] / 255 if pool else _made_up(loaded, settings)
        logits = model.logits(x.to(device))
        preflight.check_finite(logits)
        parity = loaded.reference.parity(subject.wiring.to_input(x), logits)
        report = replace(report, parity_error=min(1e9, parity.error))  # JSON has no NaN, and min() keeps the first
        preflight.check_parity(parity)
        if pool is None:
            preflight.check_gradients(model, x.to(device))
            return Prepared(report, subject, None)

        selection = pool.select(model, loaded.geometry, settings.per_class)
        report = replace(report, images=_counted(pool, selection))
        if pool.labelled:
            report = _noted(report, preflight.check_order(selection.confusion))
            preflight.check_accuracy(selection.confusion, model.classes, convention.name)
        else:
            report = _noted(report, _UNLABELLED)
        report = _noted(report, not_tested=preflight.check_coverage(selection.fit, model.classes, pool.labelled))
        rows = torch.linspace(0, len(selection.fit.y) - 1, _CHECKED).long().unique()
        preflight.check_gradients(model, selection.fit.pixels(rows))
        subject = replace(subject, fit=selection.fit, held_out=selection.held_out)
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


def _made_up(loaded: Loaded, settings: Settings) -> Tensor:
    x = preflight.random_images(_CHECKED, loaded.shape, torch.Generator().manual_seed(settings.seed))
    return (x * 255).round() / 255


def _convention(loaded: Loaded, settings: Settings, clock: Clock) -> tuple[Convention, str]:
    def run(convention: Convention, x: Tensor) -> Tensor:
        return loaded.model(convention, clock).logits(x.to(loaded.device)).cpu()

    channels, height, width = loaded.shape
    choices, chosen_by = preprocessing.allowed(settings, loaded.preprocessor, loaded.classifier.signature, channels)
    if loaded.pool is None:
        chosen = preprocessing.without_images(choices, run, _made_up(loaded, settings))
        return chosen, "assumption" if chosen_by == "auto" else chosen_by
    loaded.pool.first()  # says why, if no image can be read
    if len(choices) == 1:
        return choices[0], chosen_by
    count = min(_SAMPLE, max(2**25 // height // width, 24))
    x, y = loaded.pool.sample(count, loaded.geometry, loaded.shape)
    if loaded.pool.labelled:
        return preprocessing.by_labels(choices, run, x, y), chosen_by
    return preprocessing.without_labels(choices, run, x), chosen_by


def _described(convention: Convention, chosen_by: str, loaded: Loaded) -> Preprocessing:
    return Preprocessing(
        name=convention.name,
        chosen_by=chosen_by,
        mean=convention.mean,
        std=convention.std,
        bgr=convention.bgr,
        size=loaded.shape[1:],
        geometry=str(loaded.geometry),
    )


def _subject(loaded: Loaded, convention: Convention, settings: Settings, clock: Clock) -> Subject:
    to_input, reference = loaded.adapter(convention), loaded.reference

    def confirm(x: Tensor) -> Tensor:
        return reference.predict(to_input(x.cpu()))

    wiring = Wiring(loaded.classifier.program, loaded.classifier.head.value, to_input)
    return Subject(loaded.model(convention, clock), confirm, wiring, settings)


def _counted(pool: Pool, selection: Selection) -> ImagesReport:
    return ImagesReport(
        path=pool.path,
        sha256=pool.sha256,
        labelled=pool.labelled,
        accuracy=preflight.accuracy(selection.confusion) if pool.labelled else None,
        fitted=len(selection.fit.y),
        held_out=len(selection.held_out.y),
    )
