"""Peel off what stands between a network's logits and the file's scores.

A temperature or a further softmax keeps the order of the classes, and is left out. An average over flips, crops or
an ensemble becomes the average of its members' logits. Each guess is confirmed on numbers.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from converters import tail
from converters.head import Head, link_of, observe
from converters.program import Program, Step
from converters.tail import Extension, kind, variables

_SQUASHING = {"Softmax", "LogSoftmax", "Sigmoid", "HardSigmoid", "Tanh", "Softsign", "Atan", "Erf"}
_RISING = {*_SQUASHING, "Exp", "Log", "Sqrt", "Softplus", "Clip", "LpNormalization", "Normalizer"}
_QUANTISED_RISING = {"QLinearSoftmax", "QLinearSigmoid"}
_NEUTRAL = {"Identity", "Dropout", "Cast", "ZipMap", "QuantizeLinear", "DequantizeLinear"}
_MOVING = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Split", "Slice", "Gather"}
_DRAWS = 24
_UNEVEN = 8  # times the spread of another member's logits, from which one member would drown the rest


@dataclass(frozen=True)
class _Bare:
    """What stands for a value once its wrappers are gone."""

    name: str
    weight: float = 1.0  # the factor that was left out since the last squashing, which is its say in an average


@torch.no_grad()
def unwrap(program: Program, head: Head, probes: list[Tensor]) -> tuple[Program, Head]:
    """A program for the bare logits and the head that reads them. With no wrapper, the head is the one given."""
    program = program.computing([head.value])
    for joins in (True, False):
        steps, leaves = _wrapping(program, head.value, joins)
        peeled, value = _peel(program, steps, head.value)
        if value == head.value:
            break
        bare = peeled.computing([value])
        both = peeled.computing([value, head.value])
        if _keeps_the_order(both, leaves, head, value) and _are_even(program, leaves, head.columns, probes[0]):
            link = link_of(bare, value, observe(bare, value, head.columns, probes))
            return bare, replace(head, value=value, link=link)
    return program, head


def squashing_step(program: Program, head: Head) -> Step | None:
    """One that is still between the last layer and what this head takes for logits."""
    if head.link == "probabilities":
        return None
    for step in tail.after_last_products(program, head.value)[1]:
        if kind(step) in {*_SQUASHING, "Hardmax"} and _has_class_axis(program.shapes[step.outputs[0]], head.columns):
            return step
    return None


def _has_class_axis(shape: tuple[int, ...], columns: int) -> bool:
    return [length for length in shape if length > 1][-1:] == [columns]


def _wrapping(program: Program, value: str, joins: bool) -> tuple[list[Step], set[str]]:
    """The wrapping steps before a value, and the values that they start from."""
    wanted, steps = {value}, []
    for step in reversed(program.steps):
        if not wanted.isdisjoint(step.outputs) and (inner := _wrapped(program, step, joins)):
            wanted = wanted.difference(step.outputs).union(inner)
            steps.append(step)
    return steps[::-1], wanted


def _wrapped(program: Program, step: Step, joins: bool) -> list[str]:
    """The values that a step wraps, if it is a wrapper."""
    op, inputs = kind(step), variables(program, step)
    if inputs == [step.inputs[0]] and op in _RISING | _QUANTISED_RISING | _NEUTRAL | _MOVING:
        return inputs
    if _factor(program, step) is not None or _normalises(program, step):
        return inputs[:1]
    if not joins or len(inputs) != len(step.inputs):
        return []
    if op in ("Add", "Sum", "Mean"):
        return inputs if len({program.shapes[name] for name in inputs}) == 1 else []
    return inputs if op in ("Concat", "ReduceMean", "ReduceSum") else []


def _factor(program: Program, step: Step) -> float | None:
    """The slope of a step that scales or shifts every class alike, if that is positive."""
    constants = [program.constants[name] for name in step.inputs if name in program.constants]
    if step.op not in ("Mul", "Div", "Add", "Sub") or len(constants) != 1 or len(constants[0].unique()) != 1:
        return None
    (source,) = variables(program, step)
    if program.shapes[source] != program.shapes[step.outputs[0]]:
        return None
    if step.op in ("Div", "Sub") and source != step.inputs[0]:
        return None
    number = float(constants[0].flatten()[0])
    if step.op in ("Add", "Sub"):
        return 1.0
    if not 0 < number < math.inf:
        return None
    return number if step.op == "Mul" else 1 / number


def _normalises(program: Program, step: Step) -> bool:
    """Whether it subtracts or divides by a summary of its own input, as a softmax that is written out does."""
    inputs = variables(program, step)
    if step.op not in ("Sub", "Div") or len(inputs) != 2:
        return False
    scores, summary = inputs
    if tail.size(program, summary) >= tail.size(program, scores):
        return False
    known = {scores}
    for other in program.steps:
        if known.issuperset(variables(program, other)):
            known.update(other.outputs)
    return summary in known


def _peel(program: Program, steps: list[Step], value: str) -> tuple[Extension, str]:
    peeled, bare = Extension(program), dict[str, _Bare]()
    for step in steps:
        inputs = [bare.get(name, _Bare(name)) for name in variables(program, step)]
        bare.update(zip(step.outputs, _without(peeled, step, inputs), strict=False))
    return peeled, bare.get(value, _Bare(value)).name


def _without(peeled: Extension, step: Step, inputs: list[_Bare]) -> list[_Bare]:
    """What stands for each output of a wrapping step, given what stands for its inputs. Empty if nothing changes."""
    program, op, first = peeled.program, kind(step), inputs[0]
    shape = program.shapes[step.outputs[0]]
    if op in _RISING or _normalises(program, step):
        return [_Bare(first.name)]
    if op in _QUANTISED_RISING:
        unchanged = first.name == step.inputs[0]
        return [_Bare(peeled.add("DequantizeLinear", step.inputs[:3], shape) if unchanged else first.name)]
    if (factor := _factor(program, step)) is not None:
        return [_Bare(first.name, first.weight * factor)]
    if op in ("Add", "Sum", "Mean"):
        total = sum(member.weight for member in inputs)
        shares = [peeled.constant(torch.tensor(member.weight / total)) for member in inputs]
        terms = [peeled.add("Mul", (member.name, share), shape) for member, share in zip(inputs, shares, strict=True)]
        return [_Bare(peeled.add("Sum", terms, shape), total / len(inputs) if op == "Mean" else total)]
    if op == "ReduceSum":
        members = math.prod(program.shapes[step.inputs[0]]) / math.prod(shape)
        return [_Bare(peeled.add("ReduceMean", [first.name], shape, **step.attributes), first.weight * members)]
    names = [member.name for member in inputs]
    if names == variables(program, step):
        return []
    if op in _NEUTRAL:
        return [first]
    return [_Bare(name, first.weight) for name in peeled.repeat(step, [*names, *step.inputs[len(names) :]])]


def _keeps_the_order(program: Program, leaves: set[str], head: Head, value: str) -> bool:
    """Whether the bare logits choose the file's class, for random logits on which all members of an average agree."""
    generator, plain = torch.Generator().manual_seed(0), replace(head, link="logits")
    kept = []
    for _ in range(_DRAWS):
        shared, given = 2 * torch.randn(head.columns, generator=generator), {}
        for name in sorted(leaves):
            shape = program.shapes[name]
            if head.columns == 1 or _has_class_axis(shape, head.columns):
                given[name] = shared.repeat(math.prod(shape) // head.columns).reshape(shape)
            else:
                given[name] = 2 * torch.randn(shape, generator=generator)
        values = tail.run_from(program, given)
        theirs, chosen = head.logits(values[head.value]), plain.logits(values[value]).argmax(1, keepdim=True)
        kept.append(theirs.gather(1, chosen) >= theirs.amax(1, keepdim=True))
    return bool(torch.cat(kept).all())


def _are_even(program: Program, leaves: set[str], columns: int, probe: Tensor) -> bool:
    members = [name for name in sorted(leaves) if _has_class_axis(program.shapes[name], columns)]
    if len(members) < 2:
        return True
    spreads = [float(logits.float().std()) for logits in program.computing(members).run(probe)]
    return max(spreads) < _UNEVEN * min(spreads)
