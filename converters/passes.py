"""Rewrites that make a program faster and leave its result alone."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.program import Program, Step

_AFFINE = {"BatchNormalization", "Mul", "Add", "Sub", "Div"}


def optimise(program: Program, in_place: bool) -> Program:
    """`in_place` reuses dead tensors, which pays only outside vmap: there every tensor is a view."""
    program = fold_into_conv(program).computing(program.outputs)
    program = faster_activations(fold_batch_norm(program), in_place)
    return channels_last(program.computing(program.outputs))


def fold_into_conv(program: Program) -> Program:
    """Fold zero padding before a convolution, and per-channel scaling and shifting after it, into it."""
    constants, steps = dict(program.constants), list[Step]()
    convs: dict[str, int] = {}  # output name -> index in steps, of convolutions with constant weights
    for step in program.steps:
        source = step.inputs[0]
        if step.op == "Conv" and all(name in constants for name in step.inputs[1:]):
            convs[step.outputs[0]] = len(steps)
            step = _absorb_padding(step, program)
        elif source in convs and program.uses[source] == 1 and (affine := _per_channel(step, program)):
            index, (gain, shift) = convs[source], affine
            weight, *bias = (constants[name] for name in steps[index].inputs[1:])
            names = _unused(f"{source}/weight", program), _unused(f"{source}/bias", program)
            constants[names[0]] = weight * gain.reshape(-1, *[1] * (weight.ndim - 1))
            constants[names[1]] = bias[0] * gain + shift if bias else shift
            steps[index] = replace(steps[index], inputs=(steps[index].inputs[0], *names), outputs=step.outputs[:1])
            convs[step.outputs[0]] = index
            continue
        steps.append(step)
    return replace(program, steps=tuple(steps), constants=constants)


def _unused(name: str, program: Program) -> str:
    while name in program.constants or name in program.shapes:
        name += "'"
    return name


def _per_channel(step: Step, program: Program) -> tuple[Tensor, Tensor] | None:
    """The gain and shift of a step that is one of each for every channel."""
    others, shape = step.inputs[1:], program.shapes[step.inputs[0]]
    if step.op not in _AFFINE or not all(name in program.constants for name in others):
        return None
    probe = (1, shape[1], *[1] * (len(shape) - 2))
    values = {name: program.constants[name].double() for name in others}
    shift, one = (
        step.run({**values, step.inputs[0]: torch.full(probe, x, dtype=torch.float64)})[step.outputs[0]] for x in (0, 1)
    )
    return ((one - shift).flatten().float(), shift.flatten().float()) if shift.shape == probe else None


def _absorb_padding(conv: Step, program: Program) -> Step:
    pad = program.producers.get(conv.inputs[0])
    if not pad or pad.op != "Pad" or conv.attributes.get("auto_pad", "NOTSET") != "NOTSET":
        return conv
    pads = pad.attributes["pads"]
    before, after = pads[: len(pads) // 2], pads[len(pads) // 2 :]
    plain = pad.attributes.get("mode", "constant") == "constant" and not pad.attributes.get("value")
    if not plain or "axes" in pad.attributes or any(before[:2] + after[:2]) or min(pads) < 0:
        return conv
    extra = before[2:] + after[2:]
    total = [a + b for a, b in zip(extra, conv.attributes.get("pads", [0] * len(extra)), strict=True)]
    return replace(conv, inputs=(pad.inputs[0], *conv.inputs[1:]), attributes={**conv.attributes, "pads": total})


def fold_batch_norm(program: Program) -> Program:
    """Work out the gain and shift of the remaining BatchNormalization nodes once, not on every call."""
    constants, steps = dict(program.constants), []
    for step in program.steps:
        if step.op == "BatchNormalization" and (affine := _per_channel(step, program)):
            names = _unused(f"{step.outputs[0]}/gain", program), _unused(f"{step.outputs[0]}/shift", program)
            ones = [1] * (len(program.shapes[step.inputs[0]]) - 2)
            constants.update({name: value.reshape(-1, *ones) for name, value in zip(names, affine, strict=True)})
            step = replace(step, function=_scale_and_shift, inputs=(step.inputs[0], *names), attributes={})
        steps.append(step)
    return replace(program, steps=tuple(steps), constants=constants)


def _scale_and_shift(x: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
    return torch.addcmul(shift, x, gain)


def faster_activations(program: Program, in_place: bool) -> Program:
    """On a CPU, leaky_relu's backward kernel is four times faster than relu's, and hardtanh's than clamp's."""

    def faster(step: Step) -> Step:
        source, *others = step.inputs
        before = program.producers.get(source)
        fresh = before and before.op in ("Conv", "BatchNormalization", "Add") and program.uses[source] == 1
        inplace = bool(in_place and fresh)
        if step.op == "Relu" and before and before.op in ("Conv", "BatchNormalization", "Add", "MaxPool", "Gemm"):
            return replace(step, function=_relu, attributes={"inplace": inplace})
        if step.op == "Elu" and step.attributes.get("alpha", 1) > 0:
            return replace(step, function=F.elu, attributes={**step.attributes, "inplace": inplace})
        bounds = [program.constants.get(name) for name in others]
        if step.op == "Clip" and len(bounds) == 2:
            numbers = [b.item() for b in bounds if b is not None and b.ndim == 0 and b.is_floating_point()]
            if len(numbers) == 2 and numbers[0] < numbers[1]:
                attributes = {"min_val": numbers[0], "max_val": numbers[1]}
                return replace(step, function=F.hardtanh, inputs=(source,), attributes=attributes)
        return step

    return replace(program, steps=tuple(map(faster, program.steps)))


def _relu(x: Tensor, inplace: bool) -> Tensor:
    return F.leaky_relu(x, 0.0, inplace) if x.is_floating_point() else x.relu()


def channels_last(program: Program) -> Program:
    """A convolution's output follows the memory format of its weights."""
    constants = dict(program.constants)
    for step in program.steps:
        if step.op.endswith("Conv") and (weight := constants.get(step.inputs[1])) is not None and weight.ndim == 4:
            constants[step.inputs[1]] = weight.to(memory_format=torch.channels_last)
    return replace(program, constants=constants)
