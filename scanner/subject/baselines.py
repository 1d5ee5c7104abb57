"""Earlier versions that the user trusts, checked to do the same task as the model, and read in the same way."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from converters.classifier import Classifier, convert
from converters.files import ModelFile
from converters.reference import Reference
from scanner.errors import InputError
from scanner.evidence import RELATED
from scanner.inputs import names
from scanner.inputs.conventions import Convention
from scanner.report import ModelReport
from scanner.runtime import hardware
from scanner.subject import update
from scanner.subject.checks import preflight
from scanner.subject.images import Images
from scanner.subject.loading import Loaded
from scanner.subject.logits import temperature
from scanner.subject.selection import Selection
from scanner.subject.sources import Sources, about_baseline
from scanner.subject.subject import Predecessor, products

_MOST_IMAGES = 400
_SHARE_OF_SKILL = 0.5  # of the model's own, that a baseline needs
_ITSELF = "A baseline is the same file as the model, and was left out. Give --baseline an earlier version."
_TWICE = "Two baselines are the same file, and count as one."
_SAME_TASK = "Give an earlier version of this model."


def noted(report: ModelReport, sources: Sources) -> ModelReport:
    """With the baselines' digests, and a warning if one adds nothing."""
    digests = tuple(baseline.sha256 for baseline in sources.baselines)
    applies = {_ITSELF: report.sha256 in digests, _TWICE: len(set(digests)) < len(digests)}
    warnings = [warning for warning, holds in applies.items() if holds]
    return replace(report, baseline_sha256=digests, warnings=(*report.warnings, *warnings))


def load(
    report: ModelReport, sources: Sources, loaded: Loaded, convention: Convention, selection: Selection
) -> tuple[Predecessor, ...]:
    """Each distinct baseline, the nearest first, with the classes of `loaded` and an ordinary temperature."""
    found, seen = [], {report.sha256}
    for baseline in sources.baselines:
        if baseline.sha256 not in seen:
            seen.add(baseline.sha256)
            with about_baseline(baseline.name):
                found.append(_load(baseline.file, loaded, convention, selection))
    if not found:
        return ()
    (nearest, classifier), *others = sorted(found, key=lambda pair: -pair[0].kinship)
    if nearest.kinship >= RELATED:
        nearest = replace(nearest, update=update.since(classifier, loaded, loaded.adapter(convention)))
    return nearest, *(other for other, _ in others)


def _load(
    file: ModelFile, loaded: Loaded, convention: Convention, selection: Selection
) -> tuple[Predecessor, Classifier]:
    output = loaded.classifier.head.output
    has_output = any(value.name == output for value in file.proto.graph.output)
    classifier = convert(file, loaded.shape[1:], output if has_output else None)
    _check_input(classifier, loaded.shape)
    _check_classes(classifier, loaded.classifier)
    if classifier.signature.layout != "NF":
        convention = replace(convention, planar=False)
    baseline = _in_place_of(loaded, classifier)
    images = _sample(selection)
    x = images.pixels().cpu()
    _check_conversion(baseline, convention, x[:: math.ceil(len(x) / preflight.CHECKED)])

    baseline = baseline.reading(kept=loaded.network.head.kept)
    logits = baseline.logits(convention, x)
    confusion = Counter(zip(images.y.tolist(), logits.argmax(1).tolist(), strict=True))
    _check_order(confusion, loaded)
    _check_accuracy(confusion, loaded, selection, convention)
    model = baseline.reading(scale=temperature.with_images(baseline.unit, logits)).model(convention)
    return Predecessor(model, _kinship(classifier, loaded.classifier)), classifier


def _kinship(baseline: Classifier, model: Classifier) -> float:
    """The cosine of the two models' weights, in the layer where it is lowest; 0 if their layers differ."""
    theirs, ours = _weights(baseline), _weights(model)
    if [weight.shape for weight in theirs] != [weight.shape for weight in ours]:
        return 0.0
    pairs = zip(theirs, ours, strict=True)
    return min((float(torch.cosine_similarity(a.flatten(), b.flatten(), 0, 1e-30)) for a, b in pairs), default=0.0)


def _weights(classifier: Classifier) -> list[Tensor]:
    constants = classifier.program.constants
    layers = products(classifier.program, classifier.head.value)
    return [constants[name].cpu().float() for step in layers for name in step.inputs[:2] if name in constants]


def _in_place_of(loaded: Loaded, classifier: Classifier) -> Loaded:
    network = classifier.unwrapped().to(loaded.device)
    return replace(
        loaded,
        classifier=classifier,
        network=network,
        unit=temperature.by_weights(network),
        reference=Reference(classifier),
        batch=hardware.batch_size(loaded.device, classifier.to(loaded.device).activation_bytes),
    )


def _sample(selection: Selection) -> Images:
    both = selection.fit.joined(selection.held_out)
    return both[np.unique(np.linspace(0, len(both.y) - 1, _MOST_IMAGES).astype(int))]


def _check_input(classifier: Classifier, shape: tuple[int, int, int]) -> None:
    signature = classifier.signature
    flat = signature.layout == "NF"
    fits = math.prod(signature.shape) == math.prod(shape) if flat else signature.image == shape
    if not fits:
        theirs, ours = ("x".join(map(str, sides)) for sides in (signature.image or signature.shape, shape))
        raise InputError(f"it takes images of {theirs}, and the model of {ours}. {_SAME_TASK}")


def _check_classes(classifier: Classifier, model: Classifier) -> None:
    if classifier.head.classes != model.head.classes:
        raise InputError(f"it has {classifier.head.classes} classes, and the model {model.head.classes}. {_SAME_TASK}")
    theirs, ours = _stated_names(classifier), _stated_names(model)
    if theirs != ours and sorted(theirs) == sorted(ours):
        raise InputError(f"its metadata lists the model's classes in another order. {_SAME_TASK}")


def _stated_names(classifier: Classifier) -> list[str]:
    readings = names.from_metadata(classifier.metadata, classifier.head.classes)
    return [aliases[-1] for aliases in readings[0].names] if readings else []


def _check_conversion(baseline: Loaded, convention: Convention, x: Tensor) -> None:
    logits = baseline.file_logits(convention, x)
    preflight.check_finite(logits)
    preflight.check_parity(baseline.reference.parity(baseline.adapter(convention)(x), logits))


def _check_order(confusion: preflight.Confusion, loaded: Loaded) -> None:
    """A weak class is taken for one that keeps its own images. In another order, that one has moved too."""
    moved = preflight.mislabelled(confusion)
    swapped = [(label, predicted) for label, predicted in moved.items() if predicted in moved]
    if len(swapped) >= 2:
        outputs = loaded.network.head.kept or range(loaded.network.head.classes)
        examples = ", ".join(f"{outputs[label]} as {outputs[predicted]}" for label, predicted in swapped[:4])
        raise InputError(f"its classes are in another order: it predicts the model's class {examples}. {_SAME_TASK}")


def _check_accuracy(
    confusion: preflight.Confusion, loaded: Loaded, selection: Selection, convention: Convention
) -> None:
    chance = 1 / loaded.network.head.classes
    own_skill = (preflight.accuracy(selection.confusion) - chance) / (1 - chance)  # below 0 without labels
    needed = chance + max(preflight.MIN_SKILL, _SHARE_OF_SKILL * own_skill) * (1 - chance)
    if (agreement := preflight.accuracy(confusion)) < needed:
        raise InputError(
            f"it agrees with the model on {agreement:.0%} of the images, and needs {needed:.0%}. Give an earlier "
            f"version with the same classes and the same preprocessing ({convention.name})."
        )
