"""Rewrite a quantised program as a float one with clips and roundings, which the other passes can then work on."""

from dataclasses import replace

import torch
from torch import Tensor

from converters import limits
from converters.ops import TABLE
from converters.ops.table import straight_through
from converters.passes import clip_bounds, is_plain
from converters.program import Program, Step

_ALMOST_HALF = 0.499  # of a level: values that round into the range keep their gradient


def unquantise(program: Program) -> Program:
    for rewrite in (expand_operators, round_in_floats):
        program = rewrite(program).computing(program.outputs)
    return program


def expand_operators(program: Program) -> Program:
    """QLinearConv and QLinearAdd are the float operator between a dequantising and a quantising step."""
    constants, shapes, steps = dict(program.constants), dict(program.shapes), list[Step]()

    def add(like: Step, op: str, inputs: tuple[str, ...], shape: tuple[int, ...] | None, **attributes: object) -> str:
        name = program.unused_name(f"{like.outputs[0]}/{len(steps)}/{len(constants)}")
        step = Step(like.name, op, TABLE[op].function, inputs, (name,), attributes)
        if shape is None:
            constants.update(step.run(constants))
        else:
            shapes[name] = shape
            steps.append(step)
        return name

    room = limits.ELEMENTS  # for float weights, which a file can multiply by sharing one tensor among many steps
    for step in program.steps:
        size = sum(program.constants[name].numel() for name in step.inputs if name in program.constants)
        if size > room or not _expandable(step, program):
            steps.append(step)
            continue
        room -= size
        inputs = step.inputs
        operands = [add(step, "DequantizeLinear", inputs[i : i + 3], shapes.get(inputs[i]), axis=0) for i in (0, 3)]
        if inputs[8:]:  # the bias, in units of the product of the two scales
            operands.append(add(step, "Mul", (inputs[8], add(step, "Mul", (inputs[1], inputs[4]), None)), None))
        op = step.op.rpartition("QLinear")[2]
        result = add(step, op, tuple(operands), shapes[step.outputs[0]], **step.attributes)
        steps.append(
            Step(step.name, "QuantizeLinear", TABLE["QuantizeLinear"].function, (result, *inputs[6:8]), step.outputs)
        )
    return replace(program, steps=tuple(steps), constants=constants, shapes=shapes)


def _expandable(step: Step, program: Program) -> bool:
    if not is_plain(step, "QLinearConv", "com.microsoft.QLinearAdd") or "channels_last" in step.attributes:
        return False
    if len(step.inputs) < 8 or not all(name in program.constants for name in (*step.inputs[1:3], *step.inputs[4:])):
        return False
    return all(program.constants[name].numel() == 1 for name in (*step.inputs[1:3], *step.inputs[6:8]))


def round_in_floats(program: Program) -> Program:
    """Quantising a value and dequantising it again clips it, and rounds it to a multiple of the scale."""
    shapes, steps = dict(program.shapes), list[Step]()
    rounded: dict[str, str] = {}  # a quantised value -> the float that it stands for
    for step in program.steps:
        if is_plain(step, "QuantizeLinear") and (levels := _levels(step, program)):
            source, (scale, zero, dtype) = step.inputs[0], levels
            low = (torch.iinfo(dtype).min - zero - _ALMOST_HALF) * scale
            high = (torch.iinfo(dtype).max - zero + _ALMOST_HALF) * scale
            clip = program.producers.get(source)
            earlier = clip_bounds(clip, program) if clip and is_plain(clip, "Clip") else None
            if clip and earlier and max(low, earlier[0]) < min(high, earlier[1]):
                source, low, high = clip.inputs[0], max(low, earlier[0]), min(high, earlier[1])
            clipped, result = (program.unused_name(f"{step.outputs[0]}/{what}") for what in ("clipped", "rounded"))
            shapes[clipped] = shapes[result] = shapes[source]
            steps.append(
                Step(step.name, "Clip", TABLE["Clip"].function, (source,), (clipped,), {"min": low, "max": high})
            )
            steps.append(Step(step.name, "RoundTo", round_to, (clipped,), (result,), {"scale": scale}))
            rounded[step.outputs[0]] = result
        elif step.inputs[0] in rounded and _undoes(step, program.producers[step.inputs[0]], program):
            step = Step(step.name, "Identity", TABLE["Identity"].function, (rounded[step.inputs[0]],), step.outputs)
        steps.append(step)
    return replace(program, steps=tuple(steps), shapes=shapes)


def _undoes(step: Step, quantise: Step, program: Program) -> bool:
    return is_plain(step, "DequantizeLinear") and _levels(step, program) == _levels(quantise, program)


def _levels(step: Step, program: Program) -> tuple[float, int, torch.dtype] | None:
    """The scale, the zero point and its type, if they are constant and the same for the whole tensor."""
    scale, zero, *_ = (program.constants.get(name) for name in (*step.inputs[1:], ""))
    if scale is None or zero is None or scale.numel() != 1 or zero.numel() != 1:
        return None
    usual = zero.dtype in (torch.uint8, torch.int8) and 1e-30 < scale.item() < 1e30
    return (scale.item(), int(zero.item()), zero.dtype) if usual else None


def round_to(x: Tensor, *, scale: float) -> Tensor:
    return straight_through(x.detach().div(scale).round() * scale, x)
