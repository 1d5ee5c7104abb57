"""Put the faster kernels in place of the steps that they can do."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from converters import limits
from converters.kernels.activations import NONE, Activation, activation
from converters.kernels.layer import Layer, LinearMap
from converters.kernels.links import link
from converters.kernels.pooled import PooledConvolution
from converters.kernels.pooling import MaxPool
from converters.kernels.products import LANES, THIN, Axis, Convolution, Dense
from converters.kernels.tape import Kernel
from converters.ops.windows import Window, window
from converters.passes import is_plain
from converters.program import Program, Step

_LARGEST_WINDOW = 32  # along one side, for a kernel, a stride or padding
_SMALLEST_DENSE = 1 << 18  # multiplications for one batch, below which the call costs more than it saves


def fuse(program: Program, dtype: torch.dtype = torch.float32) -> Program:
    """`program` has been through `passes.optimise`. `dtype` is for gradients, which `tape.taped` lets kernels give."""
    steps: list[Step] = []
    made: dict[str, int] = {}  # output name -> index in steps, of the kernels
    room = limits.ELEMENTS  # for packed weights, which a file can multiply by sharing one tensor among many steps
    for step in program.steps:
        kernel: Kernel | None = None
        if 0 < (size := _packed_size(step, program)) <= room and (linear := _linear_map(step, program, dtype)):
            room -= size
            kernel = Layer(linear)
        elif is_plain(step, "MaxPool"):
            kernel = _max_pool(step, program)
        elif step.op == "RoundTo" or any(name in made for name in step.inputs):  # so it works on float32
            kernel = activation(step, dtype) or link(step, program, dtype)
        if kernel:
            inputs = tuple(name for name in step.inputs if name in program.shapes)
            if inputs[0] in made and program.uses[inputs[0]] == 1:
                before = steps[made[inputs[0]]]
                if both := _joined(before.function, kernel):
                    kernel, inputs = both, before.inputs
            made[step.outputs[0]] = len(steps)
            step = replace(step, function=kernel, inputs=inputs, attributes={})
        steps.append(step)
    return replace(program, steps=tuple(steps)).computing(program.outputs)


def _joined(first: object, second: Kernel) -> Kernel | None:
    """One kernel that does the work of the two."""
    if not isinstance(first, Layer) or first.activation:
        return None
    if isinstance(second, Activation) and second.fused is not NONE:
        return Layer(first.linear, second)
    if isinstance(second, MaxPool) and isinstance(first.linear, Convolution):
        both = PooledConvolution(first.linear, second)
        return both if both.pays else None
    return None


def _packed_size(step: Step, program: Program) -> int:
    """About what the step's weights take once their channels are rounded up; 0 if it has no constant ones."""
    weights = [program.constants.get(name) for name in step.inputs[1:]]
    if not is_plain(step, "Conv", "Gemm", "MatMul") or any(w is None or w.dtype != torch.float32 for w in weights):
        return 0
    shape = program.constants[step.inputs[1]].shape
    thin = step.op == "Conv" and shape[1] * step.attributes.get("group", 1) <= THIN  # its gradient has a wider kernel
    return math.prod(length + LANES for length in shape[:2]) * math.prod(side + THIN * thin for side in shape[2:])


def _linear_map(step: Step, program: Program, dtype: torch.dtype) -> LinearMap | None:
    weight, *rest = (program.constants[name] for name in step.inputs[1:])
    bias = rest[0].contiguous() if rest else None
    return (_convolution if step.op == "Conv" else _dense)(step, program, weight, bias, dtype)


def _convolution(
    step: Step, program: Program, weight: Tensor, bias: Tensor | None, dtype: torch.dtype
) -> Convolution | None:
    kernel = list(weight.shape[2:])
    if not (w := _plain_window(step, program, kernel)):
        return None
    sides = zip(program.shapes[step.inputs[0]][2:], kernel, w.strides, w.before, w.after, strict=True)
    return Convolution(weight, bias, [Axis(*side) for side in sides], step.attributes.get("group", 1), dtype)


def _dense(step: Step, program: Program, weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Dense | None:
    shape, attributes = program.shapes[step.inputs[0]], step.attributes
    scaled = attributes.get("alpha", 1) != 1 or attributes.get("beta", 1) != 1
    if weight.ndim != 2 or scaled or attributes.get("transA"):
        return None
    matrix = weight.T if attributes.get("transB") else weight
    if math.prod(shape) * matrix.shape[1] < _SMALLEST_DENSE or (bias is not None and bias.shape != matrix.shape[1:]):
        return None
    return Dense(matrix, bias, dtype)


def _max_pool(step: Step, program: Program) -> MaxPool | None:
    kernel = step.attributes["kernel_shape"]
    w = _plain_window(step, program, kernel)
    return MaxPool(kernel, w.strides) if w and not any(w.before + w.after + w.overhang) else None


def _plain_window(step: Step, program: Program, kernel: list[int]) -> Window | None:
    """The step's window, if it has two axes, a usual size and no gaps."""
    names = step.attributes.keys() & {"strides", "dilations", "pads", "auto_pad", "ceil_mode"}
    x = torch.empty(program.shapes[step.inputs[0]], device="meta")
    w = window(x, kernel, 1, **{name: step.attributes[name] for name in names})
    usual = all(0 <= length <= _LARGEST_WINDOW for length in kernel + w.strides + w.before + w.after)
    return w if usual and w.dilations == [1, 1] else None
