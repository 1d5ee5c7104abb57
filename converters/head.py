"""One set of class scores among the outputs, and the logits behind it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from converters import tail
from converters.program import Program

# Steps that may stand between the last activation and the output.
_TRANSPARENT = ("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "ZipMap", "QuantizeLinear", "DequantizeLinear")


@dataclass(frozen=True)
class Head:
    output: str  # the file's output that holds the scores, or a name for all the parts
    value: str  # the value that the logits are read from
    link: str  # how the output follows from that value: a key of LINKS
    columns: int
    parts: tuple[str, ...] = ()  # the file's outputs, where it has one for each class
    kept: tuple[int, ...] = ()  # the columns that are classes, if not all are
    scale: float = 1.0  # by which the logits are multiplied

    @property
    def classes(self) -> int:
        return len(self.kept) or max(self.columns, 2)

    def logits(self, value: Tensor) -> Tensor:
        z = value.reshape(-1, self.columns).float()
        if self.link == "probabilities":
            z = torch.logit(z, 1e-7) if self.columns == 1 else (z + 1e-30).log()
        return self.of_classes(z)

    def of_classes(self, z: Tensor) -> Tensor:
        """From one number for each column, in each row, to one for each class."""
        z = torch.cat([torch.zeros_like(z), z], 1) if self.columns == 1 else z
        z = z[:, list(self.kept)] if self.kept else z
        return z if self.scale == 1 else z * self.scale

    def scores(self, logits: Tensor) -> Tensor:
        """What the file's output should be, given these logits."""
        if self.columns == 1:
            return logits[:, 1:] if self.link == "logits" else logits[:, 1:].sigmoid()
        return LINKS[self.link](logits)


LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "logits": lambda z: z,
    "softmax": lambda z: z.softmax(1),
    "log-softmax": lambda z: z.log_softmax(1),
    "sigmoid": torch.sigmoid,
    "probabilities": torch.exp,  # made in a way that we cannot undo, such as the mean of an ensemble
}


def read_head(program: Program, output: str, probes: list[Tensor]) -> Head:
    """Undo the output's last activation."""
    columns, batch = tail.size(program, output), len(probes[0])
    scores = observe(program, output, columns, probes)
    sane = scores.isfinite() & (scores.exp() > 1e-30)  # a probe in the wrong range can overflow the file's own softmax
    for value, link in _activations(program, output):
        head = Head(output, value, link, columns)
        if math.prod(program.shapes.get(value, (0,))) == batch * columns:
            rebuilt = head.scores(head.logits(observe(program, value, columns, probes)))
            if torch.allclose(rebuilt[sane], scores[sane], rtol=1e-3, atol=0.01):
                return head
    return Head(output, output, link_of(program, output, scores), columns)


def observe(program: Program, name: str, columns: int, probes: list[Tensor]) -> Tensor:
    """A value's rows for these inputs."""
    computing = program.computing([name])
    return torch.cat([computing.run(probe)[0].reshape(-1, columns) for probe in probes]).float()


def link_of(program: Program, value: str, scores: Tensor) -> str:
    """For scores with no activation to undo."""
    if scores.shape[1] > 1:
        fractions = bool((scores.sum(1) - 1).abs().max() < 0.02)
    else:
        steps = tail.after_last_products(program, value)[1]
        fractions = bool(scores.max() <= 1) and any(step.op.endswith(("Sigmoid", "Softmax")) for step in steps)
    return "probabilities" if fractions and scores.min() >= 0 else "logits"


def _activations(program: Program, name: str) -> Iterator[tuple[str, str]]:
    """Guesses at (value, link), to be confirmed on numbers."""
    step = program.producers.get(name)
    while step and step.op.rpartition(".")[2] in _TRANSPARENT:
        step = program.producers.get(step.inputs[0])
    if step is None:
        return
    link = {"Softmax": "softmax", "LogSoftmax": "log-softmax", "Sigmoid": "sigmoid"}.get(step.op)
    before = program.producers.get(step.inputs[0])
    if link:
        yield step.inputs[0], link
    elif step.op == "Log":
        yield from ((value, "log-softmax") for value, _ in _activations(program, step.inputs[0]))
    elif step.op == "Div" and before and before.op == "Exp":
        yield before.inputs[0], "softmax"
    elif step.op == "com.microsoft.FusedGemm" and step.attributes["activation"] == "Sigmoid":
        yield name, "probabilities"
