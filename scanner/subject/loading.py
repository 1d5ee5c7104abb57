"""The classifier, converted for the size that it is scanned at, with its class names and images."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from converters.classifier import Classifier, convert
from converters.reference import Reference
from converters.signature import Signature
from scanner.errors import InputError
from scanner.inputs import names, pixel_range, sidecar
from scanner.inputs.conventions import Convention
from scanner.inputs.labels import Assignment, ImageLabels, assignments
from scanner.inputs.name_rows import Reading
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.runtime.model import Model
from scanner.settings import Settings
from scanner.subject.preprocessing import Adapter
from scanner.subject.selection import Pool
from scanner.subject.sources import Sources

_LARGEST_OWN_SIZE = 384  # larger images are photographs, which a model of any size still expects to be shrunk


@dataclass(frozen=True)
class Loaded:
    classifier: Classifier
    reference: Reference
    device: torch.device
    batch: int
    clock: Clock
    shape: tuple[int, int, int]
    preprocessor: sidecar.Preprocessor | None
    assignments: tuple[Assignment, ...]  # the first is in force
    pool: Pool | None
    warnings: tuple[str, ...]

    @property
    def class_names(self) -> tuple[str, ...]:
        assignment = self.assignments[0]
        if assignment.reading:
            return tuple(aliases[-1] for aliases in assignment.reading.names)
        own = {index: label for label, index in assignment.indices.items() if not label.isdigit()}
        return tuple(own.get(index, str(index)) for index in range(self.classifier.head.classes)) if own else ()

    def adapter(self, convention: Convention) -> Adapter:
        signature = self.classifier.signature
        return Adapter(convention, signature.layout, signature.shape)

    def model(self, convention: Convention) -> Model:
        function = nn.Sequential(self.adapter(convention).to(self.device), self.classifier)
        classes = self.classifier.head.classes
        return Model(function, self.shape, classes, device=self.device, batch=self.batch, clock=self.clock)

    def logits(self, convention: Convention, x: Tensor) -> Tensor:
        """From the CPU, and back to it."""
        return self.model(convention).logits(x.to(self.device)).cpu()


def load(sources: Sources, settings: Settings, device: torch.device, clock: Clock) -> Loaded:
    preprocessor = sidecar.read_preprocessor(sources.sidecar)
    size = settings.size or (preprocessor.size if preprocessor else None)
    classifier = convert(sources.model, size, settings.scores)
    images, classes = sources.images, classifier.head.classes
    readings = _readings(sources, settings, classifier)
    labels = ImageLabels(())
    if images and images.labelled:
        labels = ImageLabels([label for label in images.by_label if label is not None], images.order, images.empty)
    ways = assignments(labels, classes, readings, strict=bool(settings.labels))
    pool, warnings = None, _label_warnings(readings, ways)
    if images:
        items = (item for drawn in images.by_label.values() for item in drawn)
        measured = pixel_range.measure(items, images.path, settings.pixel_max)
        pool = Pool(images, ways[0].indices, measured.whites)
        warnings += [*images.notes, *measured.notes]
    if classifier.signature.free_size and not size and pool:
        width, height = pool.first().size
        if max(width, height) <= _LARGEST_OWN_SIZE and (classifier.signature.image or ())[1:] != (height, width):
            classifier = convert(sources.model, (height, width), settings.scores)
    shape = _shape(classifier.signature, size, pool)
    if settings.size and shape[1:] != settings.size:
        raise InputError(f"the model cannot take that --size; it does take {shape[1]}x{shape[2]}. Remove the flag.")
    if classifier.signature.free_size and shape[1:] != size:
        warnings.append(f"The model takes any size, and was scanned at {shape[1]}x{shape[2]}. Set it with --size.")
    reference = Reference(classifier)
    if device.type == "cuda" and (note := reference.use_cuda(device.index)):
        warnings.append(note)
    return Loaded(
        classifier=classifier,
        reference=reference,
        device=device,
        batch=hardware.batch_size(device, classifier.to(device).activation_bytes),
        clock=clock,
        shape=shape,
        preprocessor=preprocessor,
        assignments=tuple(ways),
        pool=pool,
        warnings=tuple(warnings),
    )


def _readings(sources: Sources, settings: Settings, classifier: Classifier) -> list[Reading]:
    """The user's class names, else those beside the model, else those inside it."""
    classes = classifier.head.classes
    if settings.labels:
        return names.read_labels(Path(settings.labels), classes)
    return sidecar.read_names(sources.sidecar, classes) or names.from_metadata(classifier.metadata, classes)


def _label_warnings(readings: list[Reading], ways: list[Assignment]) -> list[str]:
    taken = ways[0].reading
    warnings = [taken.note] if taken and taken.note else []
    untried = [reading for reading in readings if all(way.reading is not reading for way in ways if way.likely)]
    if taken and len(untried) == len(readings) - 1 > 0:
        warnings.append(
            f"The labels can be read in two ways, which the images cannot tell apart: either {taken.how}, "
            f"or {untried[0].how}. The class names in this report follow the first."
        )
    return warnings


def _shape(signature: Signature, size: tuple[int, int] | None, pool: Pool | None) -> tuple[int, int, int]:
    numbers = math.prod(signature.shape)
    if signature.layout == "NF":
        size = size or (pool.first().size[::-1] if pool else None)
        if size and numbers in (size[0] * size[1], 3 * size[0] * size[1]):
            return numbers // (size[0] * size[1]), *size
    if signature.image is None:
        raise InputError(f"the model takes {numbers} numbers, which is no square image. Give --size HxW.")
    return signature.image
