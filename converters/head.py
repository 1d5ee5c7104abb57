"""Find the class scores among the outputs, and the logits behind them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from converters.errors import ModelError
from converters.program import Program

# Steps that may stand between the last activation and the output.
_TRANSPARENT = ("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "ZipMap", "QuantizeLinear", "DequantizeLinear")
_RANKINGS = {"TopK", "ArgMax", "ArgMin"}
_MAX_CLASSES = 100_000


@dataclass(frozen=True)
class Head:
    output: str  # the file's output that holds the scores
    value: str  # the value that the logits are read from
    link: str  # how the output follows from that value: a key of LINKS
    columns: int

    @property
    def classes(self) -> int:
        return max(self.columns, 2)

    def logits(self, value: Tensor) -> Tensor:
        z = value.reshape(-1, self.columns).float()
        if self.link == "probabilities":
            z = torch.logit(z, 1e-7) if self.columns == 1 else (z + 1e-30).log()
        return torch.cat([torch.zeros_like(z), z], 1) if self.columns == 1 else z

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


@torch.no_grad()
def find_head(program: Program, failures: dict[str, ModelError], wanted: str | None, probes: list[Tensor]) -> Head:
    """Take the wanted output, or else the first that has a float score for each class."""
    names = [*program.outputs, *failures]
    if wanted is not None and wanted not in names:
        raise ModelError(f"there is no output {wanted!r}. Choose --scores from: {', '.join(map(repr, names))}.")
    batch = len(probes[0])
    values = dict(zip(program.outputs, program.run(probes[0]), strict=True))
    ranked = _ranked(program)
    usable = [name for name in values if wanted in (None, name) and name not in ranked]
    usable = [name for name in usable if _is_scores(name, values[name], program, batch)]
    if not usable:
        if tops := [name for name in values if wanted in (None, name) and name in ranked]:
            raise ModelError(
                f"the file outputs only the top label or its confidence ({', '.join(map(repr, tops[:5]))}), not a "
                f"score for each of its {ranked[tops[0]] // batch} classes. Export it with its logits as an output."
            )
        for name, failure in failures.items():
            if wanted in (None, name):
                raise failure
        shapes = ", ".join(f"{name!r} {tuple(value.shape)}" for name, value in list(values.items())[:5])
        raise ModelError(
            f"no output is one score for each class, computed from the image (outputs: {shapes}). "
            "Detectors and segmenters cannot be scanned; a classifier must be exported with its logits."
        )
    output = min(usable, key=lambda name: _rank(name, values[name].numel() // batch))
    columns = values[output].numel() // batch

    def observe(name: str) -> Tensor:
        return torch.cat([program.computing([name]).run(probe)[0].reshape(-1, columns) for probe in probes]).float()

    guesses = [Head(output, value, link, columns) for value, link in _activations(program, output)]
    scores = observe(output)
    sane = scores.isfinite() & (scores.exp() > 1e-30)  # a probe in the wrong range can overflow the file's own softmax
    for head in guesses:
        if math.prod(program.shapes.get(head.value, (0,))) == batch * columns:
            rebuilt = head.scores(head.logits(observe(head.value)))
            if torch.allclose(rebuilt[sane], scores[sane], rtol=1e-3, atol=0.01):
                return head
    sums_to_one = columns > 1 and scores.min() >= 0 and (scores.sum(1) - 1).abs().max() < 0.02
    return Head(output, output, "probabilities" if sums_to_one else "logits", columns)


def _ranked(program: Program) -> dict[str, int]:
    """The values that tell only of the top classes, each with the number of scores that those were picked from."""
    ranked: dict[str, int] = {}
    sorted_values = {step.inputs[0] for step in program.steps if step.op in _RANKINGS}
    for step in program.steps:
        variables = [name for name in step.inputs if name in program.shapes]
        shape, before = program.shapes[variables[0]], program.producers.get(variables[0])
        is_vector = sum(length > 1 for length in shape[1:]) <= 1
        of_classes = variables[0] in sorted_values or (before is not None and before.op in ("Softmax", "LogSoftmax"))
        sources = [ranked[name] for name in variables if name in ranked]
        if is_vector and not sources and (step.op in _RANKINGS or (step.op == "ReduceMax" and of_classes)):
            ranked.update(dict.fromkeys(step.outputs, math.prod(shape)))
        elif step.op.startswith("Gather") and step.inputs[1] in ranked:
            ranked.update(dict.fromkeys(step.outputs, ranked[step.inputs[1]]))
        elif len(sources) == len(variables) and step.op not in ("Gemm", "MatMul", "Conv"):
            ranked.update(dict.fromkeys(step.outputs, sources[0]))
    return ranked


def _is_scores(name: str, value: Tensor, program: Program, batch: int) -> bool:
    step = program.producers.get(name)
    if step is None or step.op in _RANKINGS or not value.is_floating_point() or value.numel() % batch:
        return False
    columns = value.numel() // batch
    return 0 < columns <= _MAX_CLASSES and [n for n in value.shape if n > 1] == [n for n in (batch, columns) if n > 1]


def _rank(name: str, columns: int) -> tuple[bool, bool, bool]:
    name = str(name).lower()
    side = any(word in name for word in ("feat", "embed", "hidden", "pool", "aux", "box"))
    return side, columns == 1, not any(word in name for word in ("logit", "prob", "score", "softmax", "pred"))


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
