"""A classifier's last linear layer: its weights, and the features that it reads.

An average of several networks has one too, which reads all their features. Where they share their weights, as with
flips and crops of one image, it reads the average of their features.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from converters import tail
from converters.classifier import Classifier
from converters.head import Head
from converters.lowered import Lowered
from converters.program import Program, Step
from converters.tail import Extension

_BEFORE_FEATURES = {
    *("Identity", "Dropout", "Flatten", "Reshape", "Squeeze", "Transpose", "BatchNormalization"),
    *("GlobalAveragePool", "AveragePool", "ReduceMean", "MaxPool", "Mul", "Add"),
}
_LEAK = 0.25  # a feature that only a trigger switches on would otherwise give no gradient to follow
_MOST_MIXED = 2048  # columns, for each of which finding how layers are mixed takes a backward pass


@dataclass(frozen=True)
class _Layer:
    products: tuple[Step, ...]  # whose features are averaged
    weights: Tensor  # (columns, features)


class Tapped(nn.Module):
    """Takes what the classifier takes, and returns each image's logits followed by its features."""

    weights: Tensor  # (classes, features); for a quantised layer, up to a scale

    def __init__(self, head: Head, program: Program, weights: Tensor) -> None:
        super().__init__()
        self._head, self._lowered = head, Lowered(program)
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        columns = self._head.columns
        both = self._lowered(x).reshape(-1, columns + self.weights.shape[1])[: len(x)]
        return torch.cat([self._head.logits(both[:, :columns]), both[:, columns:]], 1)


def tap(classifier: Classifier) -> Tapped | None:
    """None if the scores are no linear function of some features, as when members vote."""
    head, batch = classifier.head, classifier.signature.batch or 1
    program = classifier.program.computing([head.value])
    layers = _layers(program, head)
    if not layers:
        return None
    steps = list(program.steps)
    for layer in layers:
        for product in layer.products:
            steps = _leaking(steps, _read_by(product, program))
    tapped = Extension(replace(program, steps=tuple(steps)))
    scores = tapped.add("Cast", [head.value], program.shapes[head.value], to=1)
    parts = [tapped.add("Reshape", [scores], (batch, head.columns), shape=[batch, -1])]
    for layer in layers:
        shape = (batch, layer.weights.shape[1])
        members = [_features(tapped, product, shape) for product in layer.products]
        parts.append(tapped.add("Mean", members, shape) if len(members) > 1 else members[0])
    weights = _joined(layers, head)
    both = tapped.add("Concat", parts, (batch, head.columns + weights.shape[1]), axis=1)
    return Tapped(head, tapped.computing([both]), weights)


def float_weights(classifier: Classifier) -> Tensor | None:
    """(classes, features). None too for a layer of integers, whose scale is kept elsewhere."""
    program = classifier.program
    layers = _layers(program, classifier.head)
    matrices = [_matrix(product, program) for layer in layers for product in layer.products]
    if not layers or not all(matrix is not None and matrix.is_floating_point() for matrix in matrices):
        return None
    return _joined(layers, classifier.head)


def _joined(layers: list[_Layer], head: Head) -> Tensor:
    return head.of_classes(torch.cat([layer.weights for layer in layers], 1).T).T


def _read_by(product: Step, program: Program) -> str:
    """Its input, before any quantisation with a scale of each image's own."""
    before = program.producers.get(product.inputs[0])
    return before.inputs[0] if before and before.op == "DynamicQuantizeLinear" else product.inputs[0]


def _features(tapped: Extension, product: Step, shape: tuple[int, int]) -> str:
    """What a product reads, as its mean over places, and over views that are stacked like a batch."""
    batch, count = shape
    given = tapped.program.shapes[product.inputs[0]]
    features = tapped.add("Cast", [_read_by(product, tapped.program)], given, to=1)
    if "Conv" in product.op:
        given = (*given[:2], *[1] * (len(given) - 2))
        features = tapped.add("GlobalAveragePool", [features], given)
    if (views := math.prod(given) // (batch * count)) == 1:
        return tapped.add("Reshape", [features], shape, shape=[batch, -1])
    features = tapped.add("Reshape", [features], (batch, views, count), shape=[batch, views, count])
    return tapped.add("ReduceMean", [features], shape, axes=[1], keepdims=0)


def _layers(program: Program, head: Head) -> list[_Layer]:
    products = tail.after_last_products(program, head.value)[0]
    matrices = [matrix for product in products if (matrix := _weights(product, program)) is not None]
    if not products or len(matrices) < len(products):
        return []
    if len(products) == 1 and len(matrices[0]) == head.columns:
        return [_Layer((products[0],), matrices[0])]
    if len(products) == 1 and (len(matrices[0]), head.columns) == (2, 1):
        return [_Layer((products[0],), matrices[0].diff(dim=0))]
    mixes = _mixes(program, head, products)
    layers: list[_Layer] = []
    for product, matrix, mix in zip(products, matrices, mixes or (), strict=False):
        layers = _with(layers, product, mix @ matrix)
    return layers


def _with(layers: list[_Layer], product: Step, weights: Tensor) -> list[_Layer]:
    for index, layer in enumerate(layers):
        if layer.products[0].inputs[0] == product.inputs[0] and len(layer.products) == 1:
            merged = _Layer(layer.products, layer.weights + weights)
        elif layer.weights.shape == weights.shape and layer.weights.allclose(weights * len(layer.products)):
            merged = _Layer((*layer.products, product), layer.weights + weights)
        else:
            continue
        return [*layers[:index], merged, *layers[index + 1 :]]
    return [*layers, _Layer((product,), weights)]


@torch.enable_grad()
def _mixes(program: Program, head: Head, products: list[Step]) -> list[Tensor] | None:
    """For each product, how much each of its rows adds to each column. None unless that is the same for any input."""
    if head.columns > _MOST_MIXED:
        return None
    names, generator = [product.outputs[0] for product in products], torch.Generator().manual_seed(0)

    def at_random() -> tuple[Tensor | None, list[Tensor]]:
        given = [(1 + torch.rand(program.shapes[name], generator=generator)).requires_grad_() for name in names]
        value = tail.run_from(program, dict(zip(names, given, strict=True))).get(head.value)
        return None if value is None or not value.requires_grad else value.reshape(-1, head.columns)[0], given

    def slopes(column: Tensor, given: list[Tensor]) -> list[Tensor]:
        gradients = torch.autograd.grad(column, given, retain_graph=True, materialize_grads=True)
        rows = [g.movedim(1, -1) if "Conv" in step.op else g for g, step in zip(gradients, products, strict=True)]
        return [row.reshape(-1, row.shape[-1]).sum(0) for row in rows]

    (value, given), (again, other) = at_random(), at_random()
    if value is None or again is None:
        return None
    columns = [slopes(column, given) for column in value]
    for index in range(min(head.columns, 8)):
        if not torch.cat(columns[index]).allclose(torch.cat(slopes(again[index], other)), rtol=0.01, atol=1e-6):
            return None
    return [torch.stack(mix) for mix in zip(*columns, strict=True)]


def _leaking(steps: list[Step], features: str) -> list[Step]:
    """The same steps, but a gradient passes the ReLU that makes the features even where it is off."""
    steps = list(steps)
    for index in reversed(range(len(steps))):
        step = steps[index]
        if features not in step.outputs:
            continue
        if step.op == "Relu":
            steps[index] = replace(step, op="LeakyRelu", function=_leaking_relu, attributes={})
        if step.op not in _BEFORE_FEATURES:
            break
        features = step.inputs[0]
    return steps


def _leaking_relu(x: Tensor) -> Tensor:
    return torch.lerp(x.relu(), x - x.detach() + x.detach().relu(), _LEAK)


def _matrix(step: Step, program: Program) -> Tensor | None:
    constants = (program.constants[name] for name in step.inputs[1:] if name in program.constants)
    return next((matrix for matrix in constants if matrix.ndim >= 2), None)


def _weights(step: Step, program: Program) -> Tensor | None:
    """(rows, features), if the step is a plain layer."""
    matrix, given = _matrix(step, program), program.shapes.get(step.inputs[0])
    if matrix is None or given is None or "Transpose" in step.op or step.attributes.get("channels_last"):
        return None
    weights = matrix.float() * step.attributes.get("alpha", 1)
    if "Conv" in step.op:
        weights, given = weights.flatten(2).sum(2), given[:2]
    elif not step.attributes.get("transB"):
        weights = weights.mT
    batch = program.shapes[program.input][0]
    fits = weights.ndim == 2 and given[-1] == weights.shape[1] and math.prod(given[:-1]) % batch == 0
    return weights if fits else None
