"""Put the faster kernels in place of the steps that they can do."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from converters import limits
from converters.kernels.layer import Activation, Layer, LinearMap
from converters.kernels.pooled import PooledConvolution
from converters.kernels.pooling import MaxPool
from converters.kernels.products import LANES, THIN, Axis, Convolution, Dense
from converters.kernels.rounding import round_to
from converters.ops.windows import Window, window
from converters.passes import is_plain
from converters.program import Program, Step

_LARGEST_WINDOW = 32  # along one side, for a kernel, a stride or padding
_SMALLEST_DENSE = 1 << 18  # multiplications for one batch, below which the call costs more than it saves


def fuse(program: Program, bfloat16: bool = False) -> Program:
    """`program` has been through `passes.optimise`. `bfloat16` is for the gradients of its larger products."""
    steps: list[Step] = []
    layers: dict[str, int] = {}  # output name -> index in steps, of the layers that have no activation yet
    room = limits.ELEMENTS  # for packed weights, which a file can multiply by sharing one tensor among many steps
    for step in program.steps:
        source = step.inputs[0]
        if source in layers and program.uses[source] == 1 and (activation := _activation(step)):
            before = steps[layers[source]]
            assert isinstance(before.function, Layer)
            layer = Layer(before.function.linear, activation, _owns_gradient(step.outputs[0], program))
            steps[layers[source]] = replace(before, function=layer, outputs=step.outputs)
            continue
        if 0 < (size := _packed_size(step, program)) <= room and (linear := _linear_map(step, program, bfloat16)):
            room -= size
            layers[step.outputs[0]] = len(steps)
            step = replace(step, function=Layer(linear), inputs=(source,), attributes={})
        elif is_plain(step, "MaxPool") and (pool := _max_pool(step, program)):
            step = replace(step, function=pool, attributes={})
            if source in layers and program.uses[source] == 1 and (both := _pooled(steps[layers[source]], pool)):
                step = replace(step, function=both, inputs=steps[layers[source]].inputs)
        elif step.op == "RoundTo":
            step = replace(step, function=round_to)
        steps.append(step)
    return replace(program, steps=tuple(steps)).computing(program.outputs)


def _packed_size(step: Step, program: Program) -> int:
    """About what the step's weights take once their channels are rounded up; 0 if it has no constant ones."""
    weights = [program.constants.get(name) for name in step.inputs[1:]]
    if not is_plain(step, "Conv", "Gemm", "MatMul") or any(w is None or w.dtype != torch.float32 for w in weights):
        return 0
    shape = program.constants[step.inputs[1]].shape
    thin = step.op == "Conv" and shape[1] * step.attributes.get("group", 1) <= THIN  # its gradient has a wider kernel
    return math.prod(length + LANES for length in shape[:2]) * math.prod(side + THIN * thin for side in shape[2:])


def _linear_map(step: Step, program: Program, bfloat16: bool) -> LinearMap | None:
    weight, *rest = (program.constants[name] for name in step.inputs[1:])
    bias = rest[0].contiguous() if rest else None
    return (_convolution if step.op == "Conv" else _dense)(step, program, weight, bias, bfloat16)


def _convolution(
    step: Step, program: Program, weight: Tensor, bias: Tensor | None, bfloat16: bool
) -> Convolution | None:
    kernel = list(weight.shape[2:])
    if not (w := _plain_window(step, program, kernel)):
        return None
    sides = zip(program.shapes[step.inputs[0]][2:], kernel, w.strides, w.before, w.after, strict=True)
    return Convolution(weight, bias, [Axis(*side) for side in sides], step.attributes.get("group", 1), bfloat16)


def _dense(step: Step, program: Program, weight: Tensor, bias: Tensor | None, bfloat16: bool) -> Dense | None:
    shape, attributes = program.shapes[step.inputs[0]], step.attributes
    scaled = attributes.get("alpha", 1) != 1 or attributes.get("beta", 1) != 1
    if weight.ndim != 2 or scaled or attributes.get("transA"):
        return None
    matrix = weight.T if attributes.get("transB") else weight
    if math.prod(shape) * matrix.shape[1] < _SMALLEST_DENSE or (bias is not None and bias.shape != matrix.shape[1:]):
        return None
    return Dense(matrix, bias, bfloat16)


def _max_pool(step: Step, program: Program) -> MaxPool | None:
    kernel = step.attributes["kernel_shape"]
    w = _plain_window(step, program, kernel)
    return MaxPool(kernel, w.strides) if w and not any(w.before + w.after + w.overhang) else None


def _pooled(before: Step, pool: MaxPool) -> PooledConvolution | None:
    assert isinstance(before.function, Layer)
    convolution = before.function.linear
    if isinstance(convolution, Convolution) and (both := PooledConvolution(convolution, pool)).pays:
        return both
    return None


def _plain_window(step: Step, program: Program, kernel: list[int]) -> Window | None:
    """The step's window, if it has two axes, a usual size and no gaps."""
    names = step.attributes.keys() & {"strides", "dilations", "pads", "auto_pad", "ceil_mode"}
    x = torch.empty(program.shapes[step.inputs[0]], device="meta")
    w = window(x, kernel, 1, **{name: step.attributes[name] for name in names})
    usual = all(0 <= length <= _LARGEST_WINDOW for length in kernel + w.strides + w.before + w.after)
    return w if usual and w.dilations == [1, 1] else None


def _activation(step: Step) -> Activation | None:
    if step.op == "Relu":
        return Activation("relu")
    if step.function is F.hardtanh:
        return Activation("hardtanh", (step.attributes["min_val"], step.attributes["max_val"]))
    if is_plain(step, "LeakyRelu") and (slope := step.attributes.get("alpha", 0.01)) > 0:
        return Activation("leaky_relu", (slope,))
    if is_plain(step, "Swish") and step.attributes.get("alpha", 1) == 1:
        return Activation("swish", smooth=F.silu)
    if is_plain(step, "HardSwish"):
        return Activation("hardswish", smooth=F.hardswish)
    return None


def _owns_gradient(value: str, program: Program) -> bool:
    """These readers each make a gradient of their own. An Add, say, hands the same one to both of its inputs."""
    readers = program.readers[value]
    if len(readers) == 1 and readers[0].op == "RoundTo" and value not in program.outputs:  # it passes its own on
        value = readers[0].outputs[0]
    return value not in program.outputs and all(step.op in ("Conv", "MaxPool") for step in program.readers[value])
