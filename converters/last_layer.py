"""A classifier's last linear layer: its weights, and the features that it reads."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from converters.classifier import Classifier
from converters.lowered import Lowered
from converters.ops import TABLE
from converters.program import Program, Step

_PRODUCTS = {"Gemm", "MatMul", "FusedGemm", "FusedMatMul", "Conv", "FusedConv"}
_QUANTISED = {"QGemm", "QLinearMatMul", "QLinearConv", "MatMulInteger", "ConvInteger", "DynamicQuantizeMatMul"}
_BEFORE_FEATURES = {
    *("Identity", "Dropout", "Flatten", "Reshape", "Squeeze", "Transpose", "BatchNormalization"),
    *("GlobalAveragePool", "AveragePool", "ReduceMean", "MaxPool", "Mul", "Add"),
}
_LEAK = 0.25  # a feature that only a trigger switches on would otherwise give no gradient to follow


class Tapped(nn.Module):
    """Takes what the classifier takes, and returns each image's logits followed by its features."""

    weights: Tensor  # (classes, features); for a quantised layer, up to a scale

    def __init__(self, classifier: Classifier, program: Program, weights: Tensor) -> None:
        super().__init__()
        self._head, self._lowered = classifier.head, Lowered(program)
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        columns = self._head.columns
        both = self._lowered(x).reshape(-1, columns + self.weights.shape[1])[: len(x)]
        return torch.cat([self._head.logits(both[:, :columns]), both[:, columns:]], 1)


def tap(classifier: Classifier) -> Tapped | None:
    """None if the scores do not come from one linear layer, as in an ensemble."""
    program, head = classifier.program, classifier.head
    batch = classifier.signature.batch or 1
    step = _last_product(program, head.value)
    weights = _weights(step, program, head.columns) if step else None
    if step is None or weights is None:
        return None
    shapes, steps = dict(program.shapes), _leaking(list(program.computing([head.value]).steps), step.inputs[0])

    def add(op: str, inputs: tuple[str, ...], shape: tuple[int, ...], **attributes: object) -> str:
        name = f"tap/{len(steps)}"
        while name in shapes or name in program.constants:
            name += "'"
        function = _as_rows if op == "Reshape" else Tensor.float if op == "Cast" else TABLE[op].function
        steps.append(Step(name, op, function, inputs, (name,), dict(attributes)))
        shapes[name] = shape
        return name

    count = weights.shape[1]
    features = add("Cast", step.inputs[:1], shapes[step.inputs[0]])
    if "Conv" in step.op:
        features = add("GlobalAveragePool", (features,), (batch, count, *[1] * (len(shapes[features]) - 2)))
    if math.prod(shapes[features]) != batch * count:
        return None
    scores = add("Cast", (head.value,), shapes[head.value])
    scores = add("Reshape", (scores,), (batch, head.columns), rows=batch)
    features = add("Reshape", (features,), (batch, count), rows=batch)
    both = add("Concat", (scores, features), (batch, head.columns + count), axis=1)
    if len(weights) == 1:
        weights = torch.cat([torch.zeros_like(weights), weights])
    return Tapped(classifier, replace(program, steps=tuple(steps), shapes=shapes).computing([both]), weights)


def _as_rows(x: Tensor, *, rows: int) -> Tensor:
    return x.reshape(rows, -1)


def _last_product(program: Program, value: str) -> Step | None:
    """The one product that every path back from the scores reaches first."""
    wanted, found = {value}, []
    for step in reversed(program.steps):
        if wanted.isdisjoint(step.outputs):
            continue
        if step.op.rpartition(".")[2] in _PRODUCTS | _QUANTISED:
            found.append(step)
        else:
            wanted.update(step.inputs)
    return found[0] if len(found) == 1 and found[0].inputs[0] in program.shapes else None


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


def _weights(step: Step, program: Program, columns: int) -> Tensor | None:
    matrices = [program.constants[name] for name in step.inputs[1:] if name in program.constants]
    matrices = [matrix.float() for matrix in matrices if matrix.ndim >= 2]
    if not matrices:
        return None
    weights = matrices[0]
    if "Conv" in step.op:
        weights = weights.flatten(2).sum(2)
    elif not step.attributes.get("transB"):
        weights = weights.mT
    return weights if weights.ndim == 2 and len(weights) in (columns, max(columns, 2)) else None
