"""Follow data flow from the pixels, and find narrow side signals that join the main path.

A signal is suspect from the step where it becomes a yes-or-no answer, goes silent on every ordinary
input, or reads a few pixels or a non-linear summary of them. It is cleared when a trained layer
digests it, or when it only acts on the tensor that it came from, as an activation function does. It
is a gate if, squeezed to a few numbers, it meets a value that is not suspect.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from converters.program import Program, Step

NARROW = 64  # numbers; a gate is a flag or a count, where features are wide
COMPARISONS = {"Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual"}
# Operators with a flat region, where a signal can sleep until its trigger comes.
SATURATING = {
    *("Relu", "LeakyRelu", "ThresholdedRelu", "Elu", "Gelu", "Softplus", "Clip", "Max", "Min", "HardSigmoid"),
    *("HardSwish", "Sigmoid", "Tanh", "Erf", "Exp", "Pow", "Floor", "Ceil", "Round", "Cast", "ReduceProd", "FusedConv"),
    *("FusedGemm", "Softsign", "Swish", "Shrink", "QuantizeLinear"),
}
POINTWISE = {
    *(SATURATING - {"ReduceProd", "FusedConv", "FusedGemm"}),
    *COMPARISONS,
    *("Add", "Sub", "Mul", "Div", "Neg", "Abs", "Sign", "Sqrt", "Log", "Reciprocal", "Where", "Not", "And", "Or"),
    *("IsNaN", "IsInf", "Identity", "CastLike", "BatchNormalization", "DequantizeLinear", "PRelu", "Dropout"),
}
_SELECTING = {"Slice", "Gather", "GatherND", "GatherElements", "Split"}
_LINEAR = {
    *_SELECTING,
    *("Add", "Sub", "Mul", "Div", "Neg", "Sum", "Mean", "Cast", "Identity", "Reshape", "Flatten", "Squeeze"),
    *("Unsqueeze", "Transpose", "Concat", "Pad", "Expand", "Tile", "Resize", "AveragePool", "GlobalAveragePool"),
    *("ReduceMean", "ReduceSum", "BatchNormalization", "QuantizeLinear", "DequantizeLinear"),
}
_DESCRIPTIONS = {
    "decision": "Node {} makes a yes-or-no decision from the input",
    "dormant": "Node {} stays silent on ordinary inputs",
    "peek": "Node {} reads a few pixels outside the network's main path",
    "bypass": "Node {} carries pixels around the trained layers",
}


@dataclass(frozen=True)
class Gate:
    value: str  # the signal, just before it joins
    merge: Step
    path: tuple[Step, ...]  # from the step that made it suspect
    description: str


@dataclass(frozen=True)
class _Flow:
    family: str  # the value that this is a pointwise function of
    deepest: int = 0  # the most trained layers on a path from the pixels
    narrowest: int = NARROW + 1  # since it became suspect, or since the pixels if it has met no trained layer
    kind: str | None = None  # why it is suspect
    path: tuple[Step, ...] = ()
    sticky: bool = False  # it became suspect right at the input, so a trained-looking layer is no alibi


def kind_of(step: Step) -> str:
    return step.op.rpartition(".")[2]


def find_gates(program: Program, scores: str, probes: Tensor) -> list[Gate]:
    """`probes` are ordinary inputs of the program, on which a gate stays shut."""
    walk = _Walk(program, scores, probes)
    gates = {id(gate.path[0]): gate for step in program.steps for gate in walk.visit(step)}
    return list(gates.values())


class _Walk:
    def __init__(self, program: Program, scores: str, probes: Tensor) -> None:
        self.program, self.scores = program, scores
        self.flows = {program.input: _Flow(program.input)}
        self.dormant = _dormant(program, probes)
        self.trained = {step.outputs[0] for step in program.steps if is_trained(step, program)}
        self.after_scores = {scores}

    def size(self, name: str) -> int:
        return math.prod(self.program.shapes[name]) // self.program.shapes[self.program.input][0]

    def visit(self, step: Step) -> list[Gate]:
        inputs = {name: self.flows[name] for name in step.inputs if name in self.flows}
        outputs = [name for name in step.outputs if name in self.program.shapes]
        if step.op == "DynamicQuantizeLinear":
            outputs = outputs[:1]  # its scale and zero point only undo the quantisation
        if not inputs or not outputs:
            return []
        # Logic on the finished scores alone, such as a confidence cut-off for the label, cannot see a trigger.
        reads_scores_only = inputs.keys() <= self.after_scores
        self.after_scores.update(outputs if reads_scores_only else ())
        gates = [] if reads_scores_only else list(self.gates(step, inputs))
        for name in outputs:
            self.flows[name] = self.flow(step, inputs, name, joined=bool(gates))
        return gates

    def gates(self, step: Step, inputs: dict[str, _Flow]) -> Iterator[Gate]:
        for name, flow in inputs.items():
            others = [other for other in inputs.values() if other.family != flow.family]
            kind, path = flow.kind, flow.path
            if step.op == "If" and name == step.inputs[0]:
                kind, path = kind or "decision", path or (self.program.producers.get(name, step),)
            elif kind and flow.narrowest <= NARROW and any(not other.kind for other in others):
                pass
            elif not flow.deepest and any(other.deepest and not other.kind for other in others):
                path = self.side_path(name, step)
                summary = flow.narrowest <= NARROW and any(kind_of(s) not in _LINEAR for s in path)
                if not (summary or self.reaches_output_untrained(step)):
                    continue
                kind, path = "bypass", path or (step,)
            else:
                continue
            yield Gate(name, step, path, _DESCRIPTIONS[kind or ""].format(f"{path[0].name!r} ({path[0].op})"))

    def side_path(self, name: str, merge: Step) -> tuple[Step, ...]:
        """The steps that compute this input of the merge and none of its other inputs."""
        shared = self.program.computing([other for other in merge.inputs if other != name]).producers
        return tuple(step for step in self.program.computing([name]).steps if step.outputs[0] not in shared)

    def reaches_output_untrained(self, merge: Step) -> bool:
        reached = set(merge.outputs)
        for step in self.program.steps:
            if reached.intersection(filter(None, step.inputs)) and step.outputs[0] not in self.trained:
                reached.update(step.outputs)
        return self.scores in reached

    def flow(self, step: Step, inputs: dict[str, _Flow], name: str, joined: bool) -> _Flow:
        flows, trained = list(inputs.values()), name in self.trained
        alike = len({flow.family for flow in flows}) == 1 and all(self.size(i) == self.size(name) for i in inputs)
        flow = _Flow(
            family=flows[0].family if alike and kind_of(step) in POINTWISE else name,
            deepest=max(flow.deepest for flow in flows) + trained,
            narrowest=min(self.size(name), max(flow.narrowest for flow in flows)),
        )
        suspects = [flow for flow in flows if flow.kind]
        if joined:
            return flow
        if len(suspects) == len(flows):
            first = suspects[0]
            if not trained or (first.sticky and flow.narrowest <= NARROW):
                return replace(flow, kind=first.kind, path=(*first.path[:40], step), sticky=first.sticky)
        if kind := self.suspicion(step, inputs, name):
            return replace(flow, narrowest=self.size(name), kind=kind, path=(step,), sticky=flow.deepest <= 1)
        return flow

    def suspicion(self, step: Step, inputs: dict[str, _Flow], name: str) -> str | None:
        op, (source, flow) = kind_of(step), next(iter(inputs.items()))
        bounds = [self.program.constants[i] for i in step.inputs if i in self.program.constants]
        if op in COMPARISONS or op in ("Sign", "IsNaN", "IsInf") or (op == "Cast" and step.attributes["to"] == 9):
            guards_softmax = flow.deepest and (op in ("IsNaN", "IsInf") or any(b.isinf().all() for b in bounds))
            return None if guards_softmax and self.size(name) > NARROW else "decision"
        if op in SATURATING and name in self.dormant and source not in self.dormant:
            root = name if op.startswith("Fused") else self.trained_root(flow.family)
            dead_layer = (
                root in self.trained and self.flows.get(root, flow).deepest > (root != name) and self.size(name) > 1
            )
            return None if dead_layer else "dormant"
        few = self.size(name) <= min(NARROW, self.size(self.program.input) / 16)
        return "peek" if op in _SELECTING and not flow.deepest and few and flow.narrowest > NARROW else None

    def trained_root(self, name: str) -> str:
        """Look back through reshapes, sums and pooling for the trained layer that a value comes from."""
        while name not in self.trained and (step := self.program.producers.get(name)):
            if kind_of(step) not in _LINEAR - _SELECTING:
                break
            name = max((i for i in step.inputs if i in self.flows), key=lambda i: self.flows[i].deepest, default="")
        return name


def is_trained(step: Step, program: Program) -> bool:
    """A layer whose weights look learned: many different values. Hand-made filters have few."""
    if not any(word in step.op for word in ("Conv", "Gemm", "MatMul", "Einsum", "Attention")):
        return False
    if (
        step.op == "Conv"
        and program.shapes[step.outputs[0]][1] == 1
        and program.shapes.get(step.inputs[0], (0, 4))[1] <= 3
    ):
        return False  # one filter on the pixels is a template, whatever its weights
    weights = [program.constants[name] for name in step.inputs if name in program.constants]
    flat = max(weights, key=Tensor.numel).flatten() if weights else torch.empty(0)
    return len(flat[:: max(len(flat) // 4096, 1) | 1].float().unique()) >= min(max(len(flat) // 2, 4), 16)


@torch.no_grad()
def _dormant(program: Program, probes: Tensor) -> set[str]:
    """The inputs and outputs of saturating steps that are the same for every probe."""
    steps = [step for step in program.steps if kind_of(step) in SATURATING]
    watched = {name for step in steps for name in (*step.inputs, step.outputs[0]) if name in program.shapes}
    first: dict[str, Tensor] = {}
    for probe in probes:
        names = sorted(watched)
        values = program.computing(names).run(probe.expand(program.shapes[program.input]))
        for name, value in zip(names, values, strict=True):
            if not torch.allclose(first.setdefault(name, value.float()), value.float(), rtol=1e-5, atol=1e-6):
                watched.discard(name)
                del first[name]
    return watched
