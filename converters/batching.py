"""Turn a program for one image into one for a batch, where every step provably keeps images apart.

This is only a short cut for plain CNNs: any other program runs under `torch.vmap`, a little slower.
"""

from dataclasses import replace

from torch import Tensor

from converters.program import Program, Step

_BROADCASTING = {"Add", "Sub", "Mul", "Div", "Max", "Min", "Sum", "PRelu", "Clip"}
_RESHAPES = {"Reshape", "Flatten", "Squeeze", "Unsqueeze"}
_IMAGE_BY_IMAGE = {
    *("Conv", "com.microsoft.FusedConv", "BatchNormalization", "InstanceNormalization", "GroupNormalization", "LRN"),
    *("MaxPool", "AveragePool", "GlobalAveragePool", "GlobalMaxPool", "Identity", "Cast", "Dropout"),
    *("Relu", "LeakyRelu", "Elu", "Selu", "Gelu", "Erf", "Sigmoid", "Tanh", "HardSigmoid", "HardSwish", "Swish"),
    "ImageScaler",
}


def widen(program: Program) -> Program | None:
    values = [program.input, *program.producers.keys() & program.shapes.keys()]
    if any(program.shapes[name][:1] != (1,) for name in values):
        return None
    steps = []
    for step in program.steps:
        if step.op in _RESHAPES:
            step = replace(step, function=_reshape_each, attributes={"shape": program.shapes[step.outputs[0]][1:]})
        elif not _keeps_images_apart(step, program):
            return None
        steps.append(step)
    return replace(program, steps=tuple(steps))


def _reshape_each(x: Tensor, *, shape: tuple[int, ...]) -> Tensor:
    return x.reshape(len(x), *shape)


def _keeps_images_apart(step: Step, program: Program) -> bool:
    ranks = [len(program.shapes[name]) for name in step.inputs if name in program.shapes]
    attributes = step.attributes
    if step.op in _BROADCASTING:
        return set(ranks) == {len(program.shapes[step.outputs[0]])}
    if step.op == "Concat":
        return len(ranks) == len(step.inputs) and attributes["axis"] % ranks[0] != 0
    if len(ranks) != 1 or step.inputs[0] not in program.shapes:
        return False
    match step.op:
        case "Gemm" | "MatMul":
            return ranks[0] > 1 and not attributes.get("transA") and program.constants[step.inputs[1]].ndim == 2
        case "Transpose":
            return attributes.get("perm", [])[:1] == [0]
        case "Pad":
            return "axes" not in attributes and attributes["pads"][0] == attributes["pads"][ranks[0]] == 0
        case "ReduceMean" | "ReduceMax" | "ReduceSum" | "Slice":
            return all(axis % ranks[0] for axis in attributes.get("axes") or [0])
    return step.op in _IMAGE_BY_IMAGE
