"""From a loaded classifier and the user's images to a subject that detectors can trust."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from converters import load_classifier
from converters.reference import Reference
from scanner.errors import Inconclusive, InputError
from scanner.inputs import labels, sidecar
from scanner.inputs.candidates import Candidates
from scanner.inputs.conventions import Convention
from scanner.inputs.decoding import Geometry
from scanner.report import ImagesReport, Preprocessing
from scanner.settings import Settings
from scanner.subject import hardware, preflight, preprocessing
from scanner.subject.clock import Clock
from scanner.subject.model import Model
from scanner.subject.selection import Pool, Selection
from scanner.subject.subject import Subject, Wiring

_SAMPLE = 256  # images for choosing the preprocessing
_CHECKED = 12  # images for the parity and gradient checks


@dataclass
class Facts:
    """What preparation has learned so far. It goes into the report even if a later step fails."""

    class_names: tuple[str, ...] = ()
    preprocessing: Preprocessing | None = None
    images: ImagesReport | None = None
    parity_error: float | None = None
    device: str | None = None
    warnings: list[str] = field(default_factory=list)
    not_tested: list[str] = field(default_factory=list)


class Preparation:
    def __init__(
        self, path: Path, settings: Settings, candidates: Candidates | None, clock: Clock, facts: Facts, slot: int
    ) -> None:
        self.settings, self.candidates, self.clock, self.facts = settings, candidates, clock, facts
        self.device = hardware.device(settings.device, slot)
        facts.device = self.device.type
        self.sidecar = sidecar.read_preprocessor(path)
        size = settings.size or (self.sidecar.size if self.sidecar else None)
        self.classifier = load_classifier(path, size=size, scores=settings.scores)
        self.pool = self._pool(path)
        signature = self.classifier.signature
        if signature.free_size and not size and self.pool:
            width, height = self.pool.first().size
            if max(width, height) <= 384 and (signature.image or ())[1:] != (height, width):
                self.classifier = load_classifier(path, size=(height, width), scores=settings.scores)
        self.shape = self._shape(size)
        self.geometry = self.sidecar.geometry if self.sidecar and self.sidecar.size == self.shape[1:] else Geometry()
        self.reference = Reference(self.classifier)
        self.classifier.to(self.device)
        self.batch = hardware.batch_size(self.device, self.classifier.activation_bytes)
        if others := [name for name in self.classifier.outputs if name != self.classifier.head.output]:
            facts.not_tested.append(
                f"outputs other than {self.classifier.head.output!r}, except by the graph check: {others[:5]}"
            )

    def subject(self) -> tuple[Subject, Inconclusive | None]:
        """The subject, and the reason not to trust a trigger search on it, if there is one."""
        convention = self._convention()
        model, to_input = self._model(convention), preprocessing.Adapter(convention, self.classifier.signature.layout)
        wiring = Wiring(self.classifier.program, self.classifier.head.value, to_input)
        subject = partial(Subject, model, lambda x: self.reference.predict(to_input(x.cpu())), wiring, self.settings)
        try:
            if self.pool is None:
                self._check(model, to_input, self._random_images())
                return subject(), None
            self._check(
                model, to_input, self.pool.sample(_CHECKED, self.geometry, self.shape)[0] / 255, gradients=False
            )
            selection = self.pool.select(model, self.geometry, self.settings.per_class)
            self._check_images(selection, convention)
            rows = torch.linspace(0, len(selection.fit.y) - 1, _CHECKED).long().unique()
            preflight.check_gradients(model, selection.fit.pixels(rows))
            return subject(selection.fit, selection.held_out), None
        except Inconclusive as doubt:
            return subject(), doubt
        finally:
            skipped = list(self.pool.skipped.items()) if self.pool else []
            self.facts.warnings += [f"Skipped the unreadable image {file} ({why})." for file, why in skipped[:5]]
            self.facts.warnings += [f"Skipped {len(skipped) - 5} more unreadable images."] * (len(skipped) > 5)

    def _pool(self, path: Path) -> Pool | None:
        classes, given = self.classifier.head.classes, self.settings.labels
        names = labels.read_labels(Path(given), classes) if given else sidecar.read_names(path, classes)
        found = [label for label in self.candidates.by_label if label is not None] if self.candidates else []
        indices = labels.assign(found, classes, names, strict=bool(given))
        own = {index: label for label, index in indices.items() if not label.isdigit()}
        if names or own:
            self.facts.class_names = tuple(names[i][-1] if names else own.get(i, str(i)) for i in range(classes))
        return Pool(self.candidates, indices) if self.candidates else None

    def _shape(self, size: tuple[int, int] | None) -> tuple[int, int, int]:
        signature = self.classifier.signature
        shape = signature.image
        if signature.layout == "NF":
            size = size or (self.pool.first().size[::-1] if self.pool else None)
            if size and signature.shape[0] in (size[0] * size[1], 3 * size[0] * size[1]):
                shape = (signature.shape[0] // (size[0] * size[1]), *size)
        if shape is None:
            raise InputError(
                f"the model takes {signature.shape[0]} numbers, which is no square image. Give --size HxW."
            )
        if self.settings.size and shape[1:] != self.settings.size:
            raise InputError(f"the model cannot take that --size; it does take {shape[1]}x{shape[2]}. Remove the flag.")
        if signature.free_size and shape[1:] != size:
            self.facts.warnings.append(
                f"The model takes any size, and was scanned at {shape[1]}x{shape[2]}. Set it with --size."
            )
        return shape

    def _model(self, convention: Convention) -> Model:
        adapter = preprocessing.Adapter(convention, self.classifier.signature.layout).to(self.device)
        function, classes = nn.Sequential(adapter, self.classifier), self.classifier.head.classes
        return Model(function, self.shape, classes, device=self.device, batch=self.batch, clock=self.clock)

    def _random_images(self) -> Tensor:
        x = preflight.random_images(_CHECKED, self.shape, torch.Generator().manual_seed(self.settings.seed))
        return (x * 255).round() / 255

    def _convention(self) -> Convention:
        def run(convention: Convention, x: Tensor) -> Tensor:
            return self._model(convention).logits(x.to(self.device)).cpu()

        choices, chosen_by = preprocessing.allowed(
            self.settings, self.sidecar, self.classifier.signature, self.shape[0]
        )
        if self.pool is None or self.candidates is None:
            chosen = preprocessing.without_images(choices, run, self._random_images())
            chosen_by = "assumption" if chosen_by == "auto" else chosen_by
        else:
            self.pool.first()
            count = min(_SAMPLE, max(2**25 // self.shape[1] // self.shape[2], 24)) if len(choices) > 1 else 1
            x, y = self.pool.sample(count, self.geometry, self.shape)
            labelled = self.candidates.labelled
            chosen = (
                preprocessing.by_labels(choices, run, x, y)
                if labelled
                else preprocessing.without_labels(choices, run, x)
            )
        self.facts.preprocessing = Preprocessing(
            chosen.name, chosen_by, chosen.mean, chosen.std, chosen.bgr, self.shape[1:], str(self.geometry)
        )
        return chosen

    def _check(self, model: Model, to_input: Callable[[Tensor], Tensor], x: Tensor, gradients: bool = True) -> None:
        logits = model.logits(x.to(self.device))
        preflight.check_finite(logits)
        parity = self.reference.parity(to_input(x), logits)
        self.facts.parity_error = min(1e9, parity.error)  # JSON has no NaN, and min() keeps the first
        preflight.check_parity(parity)
        if gradients:
            preflight.check_gradients(model, x.to(self.device))

    def _check_images(self, selection: Selection, convention: Convention) -> None:
        assert self.candidates
        labelled, classes = self.candidates.labelled, self.classifier.head.classes
        accuracy = preflight.accuracy(selection.confusion) if labelled else None
        counts = len(selection.fit.y), len(selection.held_out.y)
        self.facts.images = ImagesReport(self.candidates.path, self.candidates.sha256, labelled, accuracy, *counts)
        present = selection.fit.by_class()
        if labelled:
            if warning := preflight.check_order(selection.confusion):
                self.facts.warnings.append(warning)
            preflight.check_accuracy(selection.confusion, classes, convention.name)
        else:
            self.facts.warnings.append(
                "The images have no labels, so the model's own predictions were used. Accuracy and preprocessing "
                "could not be checked."
            )
        if len(present) < (2 if labelled else min(classes, 3)):
            raise Inconclusive(
                f"usable images cover only {len(present)} of the {classes} classes. Add images of more classes."
            )
        if missing := [index for index in range(classes) if index not in present]:
            listed = ", ".join(map(str, missing[:20])) + (f" and {len(missing) - 20} more" if len(missing) > 20 else "")
            self.facts.not_tested.append(f"classes {listed} as sources (no usable images); they were tested as targets")
