"""A classifier whose weights can be trained, and then written back to the file's own tensors."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from converters.batching import widen
from converters.classifier import Classifier
from converters.errors import ModelError
from converters.graph import Graph, Node
from converters.lowering import lower
from converters.passes import faster_activations, fuse_gates
from converters.program import Program, Step

_LAYERS = ("Conv", "Gemm", "MatMul", "Einsum", "LSTM", "GRU", "RNN")  # parts of names, which fused operators share
_ELEMENTWISE = {"Add", "Sub", "Mul", "PRelu", "Concat", "com.microsoft.BiasGelu", "com.microsoft.FastGelu"}
# What exporters leave between a stored tensor and the layer that it belongs to.
_LINEAR = {"Identity", "Cast", "CastLike", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Expand"}
_LINEAR |= {"Concat", "Split", "Slice", "Gather", "Add", "Sub", "Mul", "MatMul", "DequantizeLinear"}
_QUANTISED = "its weights are quantised, and cannot be trained. Use the float model, and quantise the result again."


class Trainable(nn.Module):
    """Takes the classifier's batches and gives the file's logits, from float32 copies of its weights.

    These are the logits as loaded, even if the classifier has since been unwrapped or read another way.

    `weights` is keyed by the names of the file's tensors, in order of use. Running statistics, the
    preprocessing and constants such as a Clip's bounds are not weights, and stay as they are.
    """

    def __init__(self, classifier: Classifier) -> None:
        super().__init__()
        if classifier.precision == "quantised":
            raise ModelError(_QUANTISED)
        self.file, self.signature = classifier.file, classifier.signature
        self.head = classifier.roles.head(classifier.head.output)
        program = classifier.roles.program.computing([self.head.value])
        checked = classifier.roles.graph
        found = _find_weights(checked, program, stored_tensors(self.file.proto))
        self._preparation, constants = _preparation(checked, program, found)

        reads = [name for step in (*self._preparation, *program.steps) for name in step.inputs]
        order = _order_of_use(program, self._preparation)
        self._names = [name for name in order if name in found]  # ParameterDict refuses dots in names
        if not self._names:
            raise ModelError("it has no stored weights to train. Export it again without functions or branches.")
        self._weights = nn.ParameterList(nn.Parameter(_copy(found[name])) for name in self._names)
        constants = {**constants, **program.constants}
        self._fixed = {name: constants[name] for name in reads if name in constants and name not in found}

        fast = fuse_gates(faster_activations(widen(program))).computing(program.outputs)
        self._program = _without_strided_pointwise(fast)

    @property
    def weights(self) -> dict[str, nn.Parameter]:
        return dict(zip(self._names, self._weights, strict=True))

    @property
    def layers(self) -> list[Step]:
        """The convolutions and matrix products, in order."""
        return [step for step in self._program.steps if _is_layer(step.op) and step.inputs[0] in self._program.shapes]

    def forward(self, x: Tensor) -> Tensor:
        return self.trace(x, ())[0]

    def trace(self, x: Tensor, layers: Sequence[Step]) -> tuple[Tensor, list[Tensor]]:
        """The logits, and what each of these layers reads. A file with a fixed batch size adds rows to the latter."""
        constants = {name: value.to(x.device) for name, value in self._fixed.items()}
        constants.update(self.weights)
        for step in self._preparation:
            constants.update(step.run(constants))
        spare = -len(x) % (self.signature.batch or 1)
        padded = torch.cat([x, x[:1].expand(spare, *x.shape[1:])]) if spare else x
        program = replace(self._program, outputs=(*self._program.outputs, *(layer.inputs[0] for layer in layers)))
        scores, *inputs = program.run(padded, constants)
        return self.head.logits(scores)[: len(x)], inputs


def magnitude(weight: Tensor) -> Tensor:
    """The root mean square of each filter (folded batch norm leaves them far apart), or else of the tensor."""
    squares = weight.detach().square()
    return (squares.mean((1, 2, 3), keepdim=True) if weight.ndim == 4 else squares.mean()).sqrt().clamp(min=1e-3)


def stored_tensors(model: onnx.ModelProto) -> dict[str, onnx.TensorProto]:
    """The main graph's initializers and Constant nodes, by the names that nodes read them under."""
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    for node in model.graph.node:
        for attribute in node.attribute:
            if (node.op_type, attribute.name) == ("Constant", "value"):
                stored[node.output[0]] = attribute.t
    return stored


def _copy(value: Tensor) -> Tensor:
    """A convolution's output follows the memory format of its weights."""
    return value.clone(memory_format=torch.channels_last if value.ndim == 4 else torch.contiguous_format)


def _without_strided_pointwise(program: Program) -> Program:
    """Skip pixels before a strided 1x1 convolution. With few channels, its gradient in oneDNN corrupts memory."""

    def rewrite(step: Step) -> Step:
        weight = program.constants.get(step.inputs[1]) if step.op in ("Conv", "com.microsoft.FusedConv") else None
        strides = step.attributes.get("strides", [1])
        if weight is None or weight.shape[2:] != (1, 1) or max(strides) == 1 or any(step.attributes.get("pads", [])):
            return step

        def subsampled(x: Tensor, *others: Tensor, **attributes: Any) -> Tensor:
            return step.function(x[:, :, :: strides[0], :: strides[1]], *others, **attributes)

        return replace(step, function=subsampled, attributes={**step.attributes, "strides": [1, 1]})

    return replace(program, steps=tuple(map(rewrite, program.steps)))


def _find_weights(checked: Graph, program: Program, stored: Container[str]) -> dict[str, Tensor]:
    """The stored tensors that only layers read, directly or through linear steps."""
    readers = defaultdict(list)
    for node in checked.nodes:
        for name in node.reads():
            if node.op not in ("Shape", "Size"):
                readers[name].append(node)
    features = _features(program)

    @cache
    def is_weight(name: str, size: int) -> bool:
        def accepts(node: Node) -> bool:
            if node.outputs[0] in program.shapes:
                return _is_learned(node, name, size, program, features)
            return node.op in _LINEAR and all(is_weight(out, size) for out in node.outputs if readers[out])

        return bool(readers[name]) and all(map(accepts, readers[name]))

    values = {node.outputs[0]: node.attributes.get("value") for node in checked.nodes if node.op == "Constant"}
    tensors = {name: value for name, value in {**values, **checked.constants}.items() if isinstance(value, Tensor)}
    weights = {name: value for name, value in tensors.items() if name in stored and is_weight(name, value.numel())}
    if any(value.dtype in (torch.int8, torch.uint8) and value.ndim > 1 for value in weights.values()):
        raise ModelError(_QUANTISED)
    return {name: value for name, value in weights.items() if value.is_floating_point()}


def _is_layer(op: str) -> bool:
    return any(part in op for part in _LAYERS)


def _features(program: Program) -> set[str]:
    """The values that a layer has had a part in. Those before them are still pixels."""
    features: set[str] = set()
    for step in program.steps:
        if _is_layer(step.op) or features.intersection(step.inputs):
            features.update(step.outputs)
    return features


def _is_learned(node: Node, name: str, size: int, program: Program, features: set[str]) -> bool:
    if _is_layer(node.op):
        return True
    if node.op.endswith("Normalization"):
        return name not in node.inputs[3:] or node.op != "BatchNormalization"
    if node.op not in _ELEMENTWISE or node.outputs[0] not in features:
        return False
    # A single number is part of a formula, unless it is the bias of a layer with one output.
    follows_layer = any(_is_layer(program.producers[read].op) for read in node.inputs if read in program.producers)
    return size > 1 or (node.op == "Add" and follows_layer and program.shapes[node.outputs[0]][-1:] == (1,))


def _preparation(checked: Graph, program: Program, weights: dict[str, Tensor]) -> tuple[list[Step], dict[str, Tensor]]:
    """The steps from the weights to the program's constants, and the other values that those steps read.

    Lowering folds whatever does not depend on the pixels. So the graph is lowered again with a blank
    image's brightest pixel, zero, added to each weight, and those additions are then left out.
    """
    zero = f"{program.input}/zero"
    ties = [Node(zero, "ReduceMax", (program.input,), (zero,), {"keepdims": 0})]
    ties += [Node(name, "Add", (f"{name}/stored", zero), (name,)) for name in weights]
    nodes = [node for node in checked.nodes if not weights.keys() & node.outputs]
    constants = {name: value for name, value in checked.constants.items() if name not in weights}
    constants.update({f"{name}/stored": value for name, value in weights.items()})
    tied = replace(checked, nodes=(*ties, *nodes), constants=constants, outputs=program.outputs)
    lowered, failures = lower(tied, torch.zeros(program.shapes[program.input]))
    for failure in failures.values():
        raise failure
    others = {zero, *weights, *program.producers}
    return [step for step in lowered.steps if others.isdisjoint(step.outputs)], lowered.constants


def _order_of_use(program: Program, preparation: list[Step]) -> list[str]:
    sources: dict[str, list[str]] = {}
    for step in preparation:
        behind = dict.fromkeys(source for name in step.inputs for source in sources.get(name, [name]))
        sources.update({name: list(behind) for name in step.outputs})
    reads = (name for step in program.steps for name in step.inputs)
    return list(dict.fromkeys(source for name in reads for source in sources.get(name, [name])))
