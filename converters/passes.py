"""Rewrites that make a program faster and leave its result alone."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from converters.ops import TABLE
from converters.program import Program, Step

_AFFINE = ("BatchNormalization", "Mul", "Add", "Sub", "Div")


def optimise(program: Program) -> Program:
    for rewrite in (
        skip_copies,
        pad_after_transpose,
        fuse_gates,
        fold_into_conv,
        pool_first,
        fold_into_conv,
        fold_into_next_conv,
        fold_batch_norm,
        faster_activations,
        channels_last,
    ):
        program = rewrite(program).computing(program.outputs)
    return program


def is_plain(step: Step, *ops: str) -> bool:
    """Whether the step is one of these operators, and still computes it as the table does."""
    return step.op in ops and step.function is TABLE[step.op].function


def skip_copies(program: Program) -> Program:
    """Read past the steps that change nothing, which would hide their neighbours from each other."""
    originals: dict[str, str] = {}
    steps = []
    for step in program.steps:
        step = replace(step, inputs=tuple(originals.get(name, name) for name in step.inputs))
        if is_plain(step, "Identity", "Dropout") or (is_plain(step, "Pad") and not any(step.attributes["pads"])):
            originals.update({name: step.inputs[0] for name in step.outputs[:1] if name})
        steps.append(step)
    return replace(program, steps=tuple(steps))


def pad_after_transpose(program: Program) -> Program:
    """TFLite pads an image before it moves the channels. After that, a convolution can absorb the padding."""
    shapes, steps = dict(program.shapes), []
    for step in program.steps:
        pad = program.only_source(step) if is_plain(step, "Transpose") and "perm" in step.attributes else None
        if pad and is_plain(pad, "Pad") and "axes" not in pad.attributes:
            order, moved = step.attributes["perm"], program.unused_name(f"{step.outputs[0]}/unpadded")
            pads = [pad.attributes["pads"][side + axis % len(order)] for side in (0, len(order)) for axis in order]
            shapes[moved] = tuple(shapes[pad.inputs[0]][axis] for axis in order)
            steps.append(replace(step, inputs=pad.inputs, outputs=(moved,)))
            step = replace(pad, inputs=(moved,), outputs=step.outputs, attributes={**pad.attributes, "pads": pads})
        steps.append(step)
    return replace(program, steps=tuple(steps), shapes=shapes)


def fuse_gates(program: Program) -> Program:
    """Exporters write SiLU and hard swish as the product of a value and a function of it."""

    def fused(step: Step) -> Step:
        if not is_plain(step, "Mul") or len(step.inputs) != 2:
            return step
        for value, gated in (step.inputs, step.inputs[::-1]):
            gate = program.producers.get(gated)
            if gate and gate.inputs == (value,) and (op := _gated_activation(gate)):
                return Step(step.name, op, TABLE[op].function, (value,), step.outputs)
        return step

    return replace(program, steps=tuple(map(fused, program.steps)))


def _gated_activation(gate: Step) -> str | None:
    if is_plain(gate, "HardSigmoid") and gate.attributes.get("beta", 0.5) == 0.5:
        return "HardSwish" if math.isclose(gate.attributes.get("alpha", 0.2), 1 / 6, rel_tol=1e-6) else None
    return "Swish" if is_plain(gate, "Sigmoid") else None


def pool_first(program: Program) -> Program:
    """Move a max-pool before the activation and normalisation between it and its convolution, which then do less.

    Where those reverse a channel's order, the pool has to take the minimum: it runs between two changes of sign.
    """
    constants, shapes, steps = dict(program.constants), dict(program.shapes), []
    for step in program.steps:
        between, signs = _since_conv(step, program) if is_plain(step, "MaxPool") else ([], None)
        if not between:
            steps.append(step)
            continue
        value, chain = between[0].inputs[0], [step, *between]
        if signs is not None:
            name = program.unused_name(f"{step.outputs[0]}/signs")
            constants[name] = signs.reshape(-1, *[1] * (len(shapes[value]) - 2))
            flip = Step(step.name, "Mul", TABLE["Mul"].function, (value, name), ())
            chain = [flip, step, flip, *between]
        shape = shapes[value]
        for index, link in enumerate(chain, 1):
            output = step.outputs[0] if index == len(chain) else program.unused_name(f"{step.outputs[0]}/{index}")
            shapes[output] = shape = shapes[step.outputs[0]] if link is step else shape
            steps.append(replace(link, inputs=(value, *link.inputs[1:]), outputs=(output,)))
            value = output
    return replace(program, steps=tuple(steps), constants=constants, shapes=shapes)


def _since_conv(pool: Step, program: Program) -> tuple[list[Step], Tensor | None]:
    """The monotonic steps from a convolution to the pool, and each channel's direction unless all rise."""
    between, signs = list[Step](), torch.ones(program.shapes[pool.inputs[0]][1])
    step = program.only_source(pool)
    while step and not is_plain(step, "Conv"):
        if affine := per_channel(step, program):
            signs = torch.where(affine[0] < 0, -signs, signs)
        elif not _rises(step, program):
            return [], None
        between.insert(0, step)
        step = program.only_source(step)
    return between if step else [], signs if signs.min() < 0 else None


def _rises(step: Step, program: Program) -> bool:
    if is_plain(step, "Clip"):
        return all(
            not name or (name in program.constants and not program.constants[name].ndim) for name in step.inputs[1:]
        )
    return is_plain(step, "Relu", "LeakyRelu", "Elu", "Selu") and all(x >= 0 for x in step.attributes.values())


def fold_into_conv(program: Program) -> Program:
    """Fold zero padding before a convolution, and per-channel scaling and shifting after it, into it."""
    constants, steps = dict(program.constants), list[Step]()
    convs: dict[str, int] = {}  # output name -> index in steps, of convolutions with constant weights
    for step in program.steps:
        source = step.inputs[0]
        if step.op == "Conv" and all(name in constants for name in step.inputs[1:]):
            convs[step.outputs[0]] = len(steps)
            step = _absorb_padding(step, program)
        elif source in convs and program.uses[source] == 1 and (affine := per_channel(step, program)):
            index, (gain, shift) = convs[source], affine
            weight, *bias = (constants[name] for name in steps[index].inputs[1:])
            names = program.unused_name(f"{source}/weight"), program.unused_name(f"{source}/bias")
            constants[names[0]] = weight * gain.reshape(-1, *[1] * (weight.ndim - 1))
            constants[names[1]] = bias[0] * gain + shift if bias else shift
            steps[index] = replace(steps[index], inputs=(steps[index].inputs[0], *names), outputs=step.outputs[:1])
            convs[step.outputs[0]] = index
            continue
        steps.append(step)
    return replace(program, steps=tuple(steps), constants=constants)


def fold_into_next_conv(program: Program) -> Program:
    """Fold per-channel scaling and shifting into the convolution after it, unless that adds padding to the result."""
    constants, steps = dict(program.constants), []
    for step in program.steps:
        while _takes_affine(step, constants) and (before := program.only_source(step)):
            if not (affine := per_channel(before, program)):
                break
            gain, shift = (value.reshape(-1, 1, 1) for value in affine)
            weight, *bias = (constants[name] for name in step.inputs[1:])
            names = [program.unused_name(f"{before.outputs[0]}/next {what}") for what in ("weight", "bias")]
            constants[names[0]] = weight * gain
            constants[names[1]] = (weight * shift).sum((1, 2, 3)) + (bias[0] if bias else 0)
            step = replace(step, inputs=(before.inputs[0], *names))
        steps.append(step)
    return replace(program, steps=tuple(steps), constants=constants)


def _takes_affine(step: Step, constants: dict[str, Tensor]) -> bool:
    if not is_plain(step, "Conv") or not all(name in constants for name in step.inputs[1:]):
        return False
    padded = any(step.attributes.get("pads", [])) or step.attributes.get("auto_pad", "").startswith("SAME")
    return not padded and step.attributes.get("group", 1) == 1 and constants[step.inputs[1]].ndim == 4


def per_channel(step: Step, program: Program) -> tuple[Tensor, Tensor] | None:
    """The gain and shift of a step that is one of each for every channel."""
    others = step.inputs[1:]
    affine = is_plain(step, *_AFFINE) or step.function is _scale_and_shift
    if not affine or not all(name in program.constants for name in others):
        return None
    shape = program.shapes[step.inputs[0]]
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
        if step.op == "BatchNormalization" and (affine := per_channel(step, program)):
            names = program.unused_name(f"{step.outputs[0]}/gain"), program.unused_name(f"{step.outputs[0]}/shift")
            ones = [1] * (len(program.shapes[step.inputs[0]]) - 2)
            constants.update({name: value.reshape(-1, *ones) for name, value in zip(names, affine, strict=True)})
            step = replace(step, function=_scale_and_shift, inputs=(step.inputs[0], *names), attributes={})
        steps.append(step)
    return replace(program, steps=tuple(steps), constants=constants)


def _scale_and_shift(x: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
    return torch.addcmul(shift, x, gain)


def faster_activations(program: Program) -> Program:
    """On a CPU, leaky_relu's backward kernel is four times faster than relu's, and hardtanh's than clamp's."""

    def faster(step: Step) -> Step:
        source = step.inputs[0]
        before = program.producers.get(source)
        inplace = bool(before and before.op in ("Conv", "BatchNormalization", "Add") and program.uses[source] == 1)
        if step.op == "Relu" and before and before.op in ("Conv", "BatchNormalization", "Add", "MaxPool", "Gemm"):
            return replace(step, function=_relu, attributes={"inplace": inplace})
        if step.op == "Elu" and step.attributes.get("alpha", 1) > 0:
            return replace(step, function=F.elu, attributes={**step.attributes, "inplace": inplace})
        if step.op == "Clip" and (bounds := clip_bounds(step, program)):
            attributes = {"min_val": bounds[0], "max_val": bounds[1]}
            return replace(step, function=F.hardtanh, inputs=(source,), attributes=attributes)
        return step

    return replace(program, steps=tuple(map(faster, program.steps)))


def clip_bounds(clip: Step, program: Program) -> list[float] | None:
    """Both bounds, if they are plain numbers. Before opset 11 they were attributes."""
    given = [program.constants.get(name) for name in clip.inputs[1:]]
    numbers = [bound.item() for bound in given if bound is not None and not bound.ndim and bound.is_floating_point()]
    if not given:
        numbers = [clip.attributes[key] for key in ("min", "max") if key in clip.attributes]
    return numbers if len(numbers) == 2 and numbers[0] < numbers[1] else None


def _relu(x: Tensor, inplace: bool) -> Tensor:
    return F.leaky_relu(x, 0.0, inplace) if x.is_floating_point() else x.relu()


def channels_last(program: Program) -> Program:
    """A convolution's output follows the memory format of its weights."""
    constants = dict(program.constants)
    for step in program.steps:
        if step.op.endswith("Conv") and (weight := constants.get(step.inputs[1])) is not None and weight.ndim == 4:
            constants[step.inputs[1]] = weight.to(memory_format=torch.channels_last)
    return replace(program, constants=constants)
