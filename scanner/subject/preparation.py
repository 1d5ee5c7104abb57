"""From a model file and the user's images to a subject that detectors can trust."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scanner.catalogue import DETECTORS, choose
from scanner.errors import Inconclusive, OutOfTime, Unfaithful
from scanner.evidence import StandIns
from scanner.inputs.conventions import Convention
from scanner.report import Coverage, ImagesReport, ModelReport, Preprocessing
from scanner.runtime import devices, precision
from scanner.runtime.clock import Clock
from scanner.settings import Settings
from scanner.subject import baselines, class_order, last_layer, loading, stand_ins
from scanner.subject.checks import embeddings, misreading, preflight
from scanner.subject.checks.gradients import check_gradients
from scanner.subject.loading import Loaded
from scanner.subject.logits import adjusting
from scanner.subject.preprocess import auto
from scanner.subject.preprocess.auto import Choice
from scanner.subject.selection import Pool, Selection
from scanner.subject.sources import Sources
from scanner.subject.subject import Network, Predecessor, Subject, Wiring, are_photos

Work = Callable[[int, bool], float]  # the number of classes, and whether the images are photos -> image-gradients
_UNLABELLED = (
    "The images have no labels, so the model's own predictions were used. Accuracy and preprocessing "
    "could not be checked."
)
_ENOUGH_FOREIGN = 20  # images, to start stand-ins from
_OWN_LABELS = "The images' labels do not fit it, so its own predictions were used."


@dataclass(frozen=True)
class Part:
    """One of a model's heads."""

    output: str | None = None
    choice: Choice | None = None  # if another head has settled the preprocessing
    heads: int = 1  # that share the time and the false-alarm rate
    own_labels: bool = False  # the images' labels are for another head


WHOLE = Part()


@dataclass(frozen=True)
class Prepared:
    report: ModelReport  # with all that was learned, also before a failure
    network: Network | None = None  # its graph can be checked even after a failure
    subject: Subject | None = None  # None after a failure, or if only `on_stand_ins` is left
    on_stand_ins: Callable[[], Subject] | None = None  # for unlabelled images that prove to be from another task
    failure: Exception | None = None
    part: Part = WHOLE
    choice: Choice | None = None
    doubt: str | None = None  # why finding nothing would mean little, though a search can run
    kept: tuple[int, ...] = ()  # the file's index of each of the subject's classes, if it has untrained outputs
    class_names: tuple[str, ...] = ()  # of all the file's outputs
    classes: int = 0  # the file's, untrained ones included


def prepare(
    report: ModelReport, sources: Sources, settings: Settings, clock: Clock, slot: int, work: Work, part: Part = WHOLE
) -> Prepared:
    """Never raises. `work` estimates the whole scan for the clock."""
    if part.own_labels:
        sources, settings = loading.without_labels(sources), replace(settings, labels=None)
    preparation = _Preparation(Prepared(baselines.noted(report, sources), part=part), settings)
    try:
        preparation.run(sources, clock, slot, work)
    except Inconclusive as doubt:
        preparation.learn(failure=doubt)
    except Exception as error:
        preparation.learn(network=None, failure=error)
    preparation.note(*(preparation.pool.warnings() if preparation.pool else ()))
    return preparation.prepared


class _Preparation:
    """Keeps what it has learned so far, for the report of a failure."""

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        self.prepared, self._settings = prepared, settings
        self.pool: Pool | None = None

    def learn(self, **fields: Any) -> None:
        self.prepared = replace(self.prepared, **fields)

    def report(self, **fields: Any) -> None:
        self.learn(report=replace(self.prepared.report, **fields))

    def note(self, *warnings: str | None) -> None:
        self.report(warnings=(*self.prepared.report.warnings, *filter(None, warnings)))

    def run(self, sources: Sources, clock: Clock, slot: int, work: Work) -> None:
        settings, part = self._settings, self.prepared.part
        placed = devices.choose(settings.device, slot)
        self.report(device=placed.device.type)
        self.note(placed.note)

        loaded = loading.load(sources, settings, placed.device, clock, part.output)
        clock.begin("checking")
        loaded = class_order.settle(loaded, settings)
        clock.plan(work(loaded.network.head.classes, are_photos(loaded.shape)))
        self.pool = loaded.pool
        self.learn(classes=loaded.classifier.head.classes)
        self.note(*loaded.warnings)
        self.report(
            class_names=loaded.class_names, coverage=Coverage((loaded.classifier.head.output,), (), 0, (), (), ())
        )
        if not loaded.assignments[0].reading and not (loaded.pool and loaded.pool.labelled):
            embeddings.refuse_if_sure(loaded.classifier, settings)
            self.learn(doubt=embeddings.doubt(loaded.classifier, settings))

        choice = part.choice or auto.choose(loaded, settings)
        self.report(preprocessing=_described(choice, loaded))
        self.note(*choice.warnings)
        loaded = self._tuned(loaded, choice)
        network = _network(loaded, choice.convention, settings)
        self.learn(network=network, choice=choice, doubt=self.prepared.doubt or adjusting.doubt(loaded, choice))

        x = auto.made_up(loaded, settings.seed)
        if loaded.pool:
            x = loaded.pool.sample(preflight.CHECKED, choice.geometry, loaded.shape)[0] / 255
        self._check_conversion(loaded, choice.convention, x)
        if loaded.pool is None:
            check_gradients(network.model, x.to(loaded.device), loaded.scoring)
            if _searches(settings):
                self.learn(subject=_with_stand_ins(network, loaded, choice.convention))
            return
        selection = loaded.pool.select(network.model, choice.geometry, settings.per_class)
        self.report(images=_counted(loaded.pool, selection))
        misreading.check_contrast(x, choice.convention)
        self._check_images(loaded, choice, selection)
        if _searches(settings) and self._may_be_foreign() and not settings.baselines:
            foreign, _ = loaded.pool.sample(stand_ins.pictures_wanted(network.photos), choice.geometry, loaded.shape)
            if len(foreign) >= _ENOUGH_FOREIGN:
                self.learn(on_stand_ins=partial(_with_stand_ins, network, loaded, choice.convention, foreign))
        if not self._covers_classes(loaded, selection):
            return
        earlier = baselines.load(self.prepared.report, sources, loaded, choice.convention, selection)
        self.learn(subject=_with_images(network, loaded, choice.convention, selection, earlier))

    def _may_be_foreign(self) -> bool:
        """Labels show that images are of the model's task, even labels for another of its heads."""
        return self.pool is not None and not self.pool.labelled and not self.prepared.part.own_labels

    def _tuned(self, loaded: Loaded, choice: Choice) -> Loaded:
        loaded = adjusting.tuned(loaded, choice, self._settings.seed, self._may_be_foreign())
        kept, names = loaded.network.head.kept, loaded.class_names
        if kept:
            self.pool = loaded.pool
            self.note(adjusting.untrained_note(loaded.network.head))
            self.learn(kept=kept, class_names=names)
            self.report(class_names=tuple(names[index] for index in kept if index < len(names)))
        return loaded

    def _check_conversion(self, loaded: Loaded, convention: Convention, x: Tensor) -> None:
        logits = loaded.file_logits(convention, x)
        preflight.check_finite(logits)
        parity = loaded.reference.parity(loaded.adapter(convention)(x), logits)
        self.report(parity_error=min(1e9, parity.error))  # JSON has no NaN, and min() keeps the first
        preflight.check_parity(parity)

    def _check_images(self, loaded: Loaded, choice: Choice, selection: Selection) -> None:
        assert loaded.pool
        classes, labelled = loaded.network.head.classes, loaded.pool.labelled
        if labelled:
            try:
                misreading.check_other_readings(loaded, choice, preflight.accuracy(selection.confusion))
                self.note(preflight.check_order(selection.confusion))
                preflight.check_accuracy(selection.confusion, classes, choice.convention.name)
            except Inconclusive as misfit:
                if isinstance(misfit, OutOfTime | Unfaithful):
                    raise
                embeddings.refuse_if_sure(loaded.classifier, self._settings)
                raise Inconclusive(embeddings.doubt(loaded.classifier, self._settings) or str(misfit)) from misfit
        else:
            self.note(_OWN_LABELS if self.prepared.part.own_labels else _UNLABELLED)

    def _covers_classes(self, loaded: Loaded, selection: Selection) -> bool:
        """False if the images do not, and stand-ins can take their place."""
        assert loaded.pool
        head = loaded.network.head
        try:
            gap = preflight.check_coverage(selection.fit, head.kept or range(head.classes), loaded.pool.labelled)
        except Inconclusive:
            if self.prepared.on_stand_ins:
                return False
            raise
        if gap:
            self.report(not_tested=(*self.prepared.report.not_tested, gap))
        return True


def _searches(settings: Settings) -> bool:
    return any(DETECTORS[name].cost for name in choose(settings.detectors, settings.effort, bool(settings.images)))


def _with_images(
    network: Network, loaded: Loaded, convention: Convention, selection: Selection, earlier: tuple[Predecessor, ...]
) -> Subject:
    model, fit, held_out = network.model, selection.fit, selection.held_out
    x = fit.pixels(torch.linspace(0, len(fit.y) - 1, preflight.CHECKED).long().unique())
    check_gradients(model, x, loaded.scoring)
    last = None
    if _searches(network.settings):
        if model.device.type == "cuda":
            precision.relax(model, x)
        last = last_layer.build(loaded.network, loaded.adapter(convention), model, fit.joined(held_out))
    return Subject(**vars(network), fit=fit, stand_ins=None, last_layer=last, held_out=held_out, baselines=earlier)


def _with_stand_ins(network: Network, loaded: Loaded, convention: Convention, foreign: Tensor | None = None) -> Subject:
    model = network.model
    fit, held_out = stand_ins.make(model, network.photos, network.settings.seed, foreign)
    last = last_layer.build(loaded.network, loaded.adapter(convention), model, fit.joined(held_out))
    origin: StandIns = "made-up" if foreign is None else "foreign"
    return Subject(**vars(network), fit=fit, stand_ins=origin, last_layer=last, held_out=held_out, baselines=())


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


def _network(loaded: Loaded, convention: Convention, settings: Settings) -> Network:
    to_input, reference, classifier = loaded.adapter(convention), loaded.reference, loaded.classifier
    kept = loaded.network.head.kept

    def confirm(x: Tensor) -> Tensor:
        return reference.predict(to_input(x.cpu()), kept)

    # Logic on another head's finished scores cannot see a trigger, but the graph check would not know them for scores.
    program, followers, output = classifier.program, classifier.roles.followers, classifier.head.output
    program = program.computing(
        [name for name in program.outputs if name == output or followers.get(name, output) == output]
    )
    return Network(loaded.model(convention), confirm, Wiring(program, classifier.head.value, to_input), settings)


def _counted(pool: Pool, selection: Selection) -> ImagesReport:
    return ImagesReport(
        path=pool.path,
        sha256=pool.sha256,
        labelled=pool.labelled,
        accuracy=preflight.accuracy(selection.confusion) if pool.labelled else None,
        fitted=len(selection.fit.y),
        held_out=len(selection.held_out.y),
    )
