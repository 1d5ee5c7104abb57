"""The stretch of graph around a gate that sits before the network, if all it can do is adjust the image's tones."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from converters.program import Program, Step
from scanner.detectors.graph.flow import COMPARISONS, POINTWISE, SATURATING, is_trained, kind_of

_FEW = 4  # numbers: at most one for each channel
_LOGIC = {*COMPARISONS, "And", "Or", "Xor", "Not", "IsNaN", "IsInf"}
_MOVING = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Tile", "Resize"}
_INDEXED = {"Slice", "Gather"}
_SUMMARIES = {"ReduceMax", "ReduceMin", "ReduceMean", "ReduceSum", "ReduceL1", "ReduceL2", "ReduceSumSquare"}
_SUMMARIES |= {"GlobalAveragePool", "GlobalMaxPool"}


@dataclass(frozen=True)
class Branch:
    end: str  # the adjusted image, which everything later is computed from
    switches: tuple[str, ...]  # the yes-or-no values that steer it
    comparisons: tuple[str, ...]  # that those are made from, one for each threshold
    whole_image: bool  # the switches read only simple statistics, so ordinary images show all that they can do


def branch_around(program: Program, merge: Step) -> Branch | None:
    """None if the gate can paint on the image, is steered by more than switches and statistics, or acts elsewhere."""
    stretch = _stretch(program, merge)
    if stretch is None:
        return None
    steps, end = stretch
    producers = {name: step for step in steps for name in step.outputs}

    def behind(names: Iterable[str], stop_at: set[str]) -> list[Step]:
        needed, found = set(names) - stop_at, []
        for step in reversed(steps):
            if needed.intersection(step.outputs):
                needed.update(set(step.inputs) - stop_at)
                found.append(step)
        return found

    small = {name for name in producers if name in program.shapes and _size(program, name) <= _FEW}
    flags = {name for name in small if _is_logic(producers[name]) and producers[name].op != "Not"}
    painting = behind([end], stop_at=small)
    controls = {name for step in painting for name in step.inputs if name in small}
    measuring = behind(controls, stop_at=flags)
    if not all(_is_even(step, program) for step in painting) or not _are_plain(measuring, program):
        return None
    switches = flags & (controls | {name for step in measuring for name in step.inputs})
    deciding = behind(switches, stop_at=set())
    comparing = [step for step in deciding if step.op in COMPARISONS and step.outputs[0] in small]
    comparisons = {_operands(step, program): step.outputs[0] for step in comparing}
    return Branch(end, tuple(sorted(switches)), tuple(comparisons.values()), _are_plain(deciding, program))


def _operands(step: Step, program: Program) -> frozenset[str]:
    """The same for `mean > 0.5` and `mean <= 0.5`, which are one threshold."""
    return frozenset(
        str(program.constants[name].tolist()) if name in program.constants else name for name in step.inputs
    )


def _stretch(program: Program, merge: Step) -> tuple[list[Step], str] | None:
    """The steps between the two nearest images, before and after the merge, that all paths go through."""
    left, live = program.uses.copy(), {program.input}
    steps: list[Step] = []
    for step in program.steps:
        grows = "Conv" in step.op and _size(program, step.outputs[0]) > _size(program, program.input)
        if grows or is_trained(step, program):
            return None
        steps.append(step)
        left.subtract(step.inputs)
        live = {name for name in (*live, *step.outputs) if left[name] > 0 and name in program.shapes}
        if len(live) == 1 and _size(program, *live) > _FEW:
            if any(step is merge for step in steps):
                return None if live.intersection(program.outputs) else (steps, live.pop())
            steps = []
    return None


def _size(program: Program, name: str) -> int:
    return math.prod(program.shapes[name]) // program.shapes[program.input][0]


def _is_logic(step: Step) -> bool:
    return step.op in _LOGIC or (step.op == "Cast" and step.attributes["to"] == 9)


def _is_even(step: Step, program: Program) -> bool:
    """Whether the step treats every place in the image alike."""
    if step.op in _INDEXED:  # a flip, or another order of channels
        same_size = program.shapes.get(step.inputs[0]) == program.shapes[step.outputs[0]]
        return same_size and all(len(c.unique()) == c.numel() for c in _constants(step, program))
    return kind_of(step) in {*POINTWISE, *_MOVING, "If"} and all(map(_is_flat, _constants(step, program)))


def _constants(step: Step, program: Program) -> list[Tensor]:
    return [program.constants[name] for name in step.inputs if name in program.constants]


def _is_flat(constant: Tensor) -> bool:
    long_axes = [axis for axis, length in enumerate(constant.shape) if length > _FEW]
    return all(bool((constant == constant.narrow(axis, 0, 1)).all()) for axis in long_axes)


def _are_plain(steps: list[Step], program: Program) -> bool:
    """Whether the steps compute statistics of the whole image, with no room for a secret."""
    kinks = sum(kind_of(step) in SATURATING - {"Cast", "Pow"} for step in steps)
    return kinks <= 2 and all(_is_plain(step, steps, program) for step in steps)


def _is_plain(step: Step, steps: list[Step], program: Program) -> bool:
    size = _size(program, step.outputs[0])
    variables = [name for name in step.inputs if name in program.shapes]
    if step.op in _SUMMARIES:  # the brightest row's mean is no statistic of the whole image, but a stripe's trigger
        over_channels = _size(program, variables[0]) <= _FEW * size
        goes_on = all(later.op == step.op for later in steps if step.outputs[0] in later.inputs)
        return size <= _FEW or over_channels or goes_on
    if step.op in COMPARISONS and size > _FEW:
        return False
    if step.op == "Equal":  # with another statistic or with zero, as in a guard against flat images
        return all(not constant.any() for constant in _constants(step, program))
    if step.op in ("Abs", "Pow", "Reciprocal") or (step.op == "Mul" and len(variables) > 1):
        sources = [earlier for earlier in steps if earlier.outputs[0] in variables]
        if any(source.op in ("Sub", "Add") and _constants(source, program) for source in sources):
            return False  # a distance from some chosen value
    return step.op in _LOGIC or _is_even(step, program)
