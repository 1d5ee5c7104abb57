"""The classifier, converted for the size that it is scanned at, with its class names and images."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from converters.classifier import Classifier, convert
from converters.reference import Reference
from converters.signature import Signature
from scanner.errors import InputError
from scanner.inputs import labels, sidecar
from scanner.inputs.conventions import Convention
from scanner.inputs.decoding import Geometry
from scanner.settings import Settings
from scanner.subject import hardware
from scanner.subject.clock import Clock
from scanner.subject.model import Model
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
    shape: tuple[int, int, int]
    geometry: Geometry
    preprocessor: sidecar.Preprocessor | None
    pool: Pool | None
    class_names: tuple[str, ...]
    warnings: tuple[str, ...]

    def adapter(self, convention: Convention) -> Adapter:
        return Adapter(convention, self.classifier.signature.layout)

    def model(self, convention: Convention, clock: Clock) -> Model:
        function = nn.Sequential(self.adapter(convention).to(self.device), self.classifier)
        classes = self.classifier.head.classes
        return Model(function, self.shape, classes, device=self.device, batch=self.batch, clock=clock)


def load(sources: Sources, settings: Settings, device: torch.device) -> Loaded:
    preprocessor = sidecar.read_preprocessor(sources.sidecar)
    size = settings.size or (preprocessor.size if preprocessor else None)
    classifier = convert(sources.model, size, settings.scores)
    class_names, pool = _label(sources, settings, classifier.head.classes)
    if classifier.signature.free_size and not size and pool:
        width, height = pool.first().size
        if max(width, height) <= _LARGEST_OWN_SIZE and (classifier.signature.image or ())[1:] != (height, width):
            classifier = convert(sources.model, (height, width), settings.scores)
    shape = _shape(classifier.signature, size, pool)
    if settings.size and shape[1:] != settings.size:
        raise InputError(f"the model cannot take that --size; it does take {shape[1]}x{shape[2]}. Remove the flag.")
    warnings = []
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
        shape=shape,
        geometry=preprocessor.geometry if preprocessor and preprocessor.size == shape[1:] else Geometry(),
        preprocessor=preprocessor,
        pool=pool,
        class_names=class_names,
        warnings=tuple(warnings),
    )


def _label(sources: Sources, settings: Settings, classes: int) -> tuple[tuple[str, ...], Pool | None]:
    given, images = settings.labels, sources.images
    names = labels.read_labels(Path(given), classes) if given else sidecar.read_names(sources.sidecar, classes)
    found = [label for label in images.by_label if label is not None] if images else []
    indices = labels.assign(found, classes, names, strict=bool(given))
    pool = Pool(images, indices) if images else None
    if names:
        return tuple(aliases[-1] for aliases in names), pool
    own = {index: label for label, index in indices.items() if not label.isdigit()}
    return tuple(own.get(index, str(index)) for index in range(classes) if own), pool


def _shape(signature: Signature, size: tuple[int, int] | None, pool: Pool | None) -> tuple[int, int, int]:
    if signature.layout == "NF":
        size = size or (pool.first().size[::-1] if pool else None)
        if size and signature.shape[0] in (size[0] * size[1], 3 * size[0] * size[1]):
            return signature.shape[0] // (size[0] * size[1]), *size
    if signature.image is None:
        raise InputError(f"the model takes {signature.shape[0]} numbers, which is no square image. Give --size HxW.")
    return signature.image
