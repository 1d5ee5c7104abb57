"""Work out what each of a file's outputs is: class scores, a label that follows from them, or something else."""

import math
import re
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from converters import tail
from converters.embeddings import SCORE_WORDS, Embedding, embedding
from converters.errors import ModelError
from converters.graph import Graph, Node
from converters.head import Head, read_head
from converters.lineage import Lineage, same_scores
from converters.lowering import lower
from converters.program import Program

_RANKINGS = {"TopK", "ArgMax", "ArgMin"}
_MAX_CLASSES = 100_000
_PLACES = ("box", "coord", "landmark", "keypoint")
_NAMED = 20  # nodes


@dataclass(frozen=True)
class Stray:
    """An output that may decide something, and does not follow from any head."""

    output: str
    nodes: tuple[str, ...]  # the last on its own way from the pixels
    rivals: bool  # it is a label for as many classes as a head has
    failure: ModelError | None  # why we cannot compute it


@dataclass(frozen=True)
class Outputs:
    program: Program  # every output that can be computed
    graph: Graph  # that it was lowered from
    heads: tuple[Head, ...]  # the likeliest first, and never none
    unlikely: tuple[Head, ...]  # further vectors, which are scanned only if asked for by name
    embeddings: dict[str, Embedding]  # of both, those that look like features
    followers: dict[str, str] = field(default_factory=dict)  # output -> the head that it is computed from
    strays: tuple[Stray, ...] = ()
    others: tuple[str, ...] = ()  # features, maps and boxes

    def head(self, wanted: str | None) -> Head:
        if wanted is None:
            return self.heads[0]
        return next(head for head in (*self.heads, *self.unlikely) if head.output == wanted)


@torch.no_grad()
def read_outputs(graph: Graph, wanted: str | None, probes: list[Tensor]) -> Outputs:
    """Raise unless there are class scores, and the wanted output is among them."""
    program, failures = lower(graph, probes[0])
    values = dict(zip(program.outputs, program.run(probes[0]), strict=True))
    ranked = _ranked(program)
    vectors = [name for name, value in values.items() if name not in ranked and _is_vector(name, value, program)]
    groups = _groups(program, [name for name in vectors if tail.size(program, name) == 1])
    _check_wanted(wanted, [*vectors, *groups], values, ranked, failures, len(probes[0]))
    declared = graph.outputs
    if groups:
        graph = _with_joined(graph, groups)
        program, _ = lower(graph, probes[0])
    parts = {name for names in groups.values() for name in names} - {wanted}
    names = [*groups, *(name for name in vectors if name not in parts)]
    found = [replace(read_head(program, name, probes), parts=groups.get(name, ())) for name in names]
    embeddings = {head.output: looks for head in found if (looks := embedding(program, head))}
    found.sort(key=lambda head: _rank(head, embeddings.get(head.output)))
    if len(declared) == 1:
        return Outputs(program, graph, tuple(found), (), embeddings)

    lineage = Lineage(graph)
    heads = _distinct(program, lineage, found, embeddings)
    outputs = Outputs(program, graph, heads, tuple(head for head in found if head not in heads), embeddings)
    scanned = {name for head in heads for name in (head.output, *head.parts)}
    labels = {name for name, value in values.items() if name in ranked or _is_label(value, len(probes[0]))}
    return _with_the_rest(outputs, lineage, [name for name in declared if name not in scanned], labels, failures)


def _check_wanted(
    wanted: str | None,
    usable: list[str],
    values: dict[str, Tensor],
    ranked: dict[str, int],
    failures: dict[str, ModelError],
    batch: int,
) -> None:
    if wanted in usable or (usable and wanted is None):
        return
    names = list(dict.fromkeys([*values, *usable, *failures]))
    if wanted is not None and wanted not in names:
        raise ModelError(f"there is no output {wanted!r}. Choose --scores from: {', '.join(map(repr, names))}.")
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


def _is_vector(name: str, value: Tensor, program: Program) -> bool:
    step, batch = program.producers.get(name), program.shapes[program.input][0]
    if step is None or step.op in _RANKINGS or not value.is_floating_point() or value.numel() % batch:
        return False
    columns = value.numel() // batch
    return 0 < columns <= _MAX_CLASSES and [n for n in value.shape if n > 1] == [n for n in (batch, columns) if n > 1]


def _is_label(value: Tensor, batch: int) -> bool:
    return not value.is_floating_point() and sum(length > 1 for length in value.shape) <= 1 + (batch > 1)


def _groups(program: Program, singles: list[str]) -> dict[str, tuple[str, ...]]:
    """Outputs of one number each that are the classes of one head: they share a last layer, or there are several."""
    by_layer: dict[tuple[str, ...], list[str]] = {}
    for name in singles:
        products = tail.after_last_products(program, name)[0]
        by_layer.setdefault(tuple(step.outputs[0] for step in products), []).append(name)
    groups, alone = [], []
    for layer, names in by_layer.items():
        if len(names) > 1 and sum(tail.size(program, value) for value in layer) >= len(names):
            groups.append(_in_class_order(names))
        else:
            alone.append(names[0])  # any others are the same number in another form
    if len(alone) > 2:
        groups.append(_in_class_order(alone))
    return {_unused(f"{names[0]}..{names[-1]}", program): names for names in groups}


def _unused(name: str, program: Program) -> str:
    while any(other.startswith(name) for other in (*program.shapes, *program.constants)):
        name += "'"
    return name


def _in_class_order(names: list[str]) -> tuple[str, ...]:
    """Some exporters sort outputs as text, which puts `class_10` before `class_2`."""
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return tuple(names)
    return tuple(sorted(names, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name)))


def _with_joined(graph: Graph, groups: dict[str, tuple[str, ...]]) -> Graph:
    nodes = list(graph.nodes)
    for name, parts in groups.items():
        columns = tuple(f"{name}/{index}" for index in range(len(parts)))
        for part, column in zip(parts, columns, strict=True):
            nodes.append(Node(column, "Reshape", (part,), (column,), {"shape": [-1, 1]}))
        nodes.append(Node(name, "Concat", columns, (name,), {"axis": 1}))
    return replace(graph, nodes=tuple(nodes), outputs=(*graph.outputs, *groups))


def _rank(head: Head, looks: Embedding | None) -> tuple[bool, ...]:
    name = head.output.lower()
    side = any(word in name for word in ("feat", "embed", "hidden", "pool", "aux", *_PLACES))
    unnamed = not any(word in name for word in SCORE_WORDS)
    return bool(looks and looks.sure), bool(looks), side, head.columns == 1, unnamed


def _distinct(
    program: Program, lineage: Lineage, found: list[Head], embeddings: dict[str, Embedding]
) -> tuple[Head, ...]:
    """Without features, boxes, and the same scores in another form."""
    found = [head for head in found if not _feeds_a_layer(program, head, found)]
    heads = found[:1]
    for head in found[1:]:
        alike = [other for other in heads if head.columns in (other.columns, 1)]
        if any(not lineage.own_path(head.output, same_scores(program, other.output)) for other in alike):
            continue
        looks = embeddings.get(head.output)
        is_other = (looks and looks.sure) or _is_place(head)
        rivals = any(other.columns == head.columns for other in heads)  # then its looks and its name prove nothing
        if rivals or not is_other:
            heads.append(head)
    return tuple(heads)


def _is_place(head: Head) -> bool:
    return any(word in head.output.lower() for word in _PLACES)


def _feeds_a_layer(program: Program, head: Head, heads: list[Head]) -> bool:
    """Whether it is what another head's last layer reads."""
    if head.link != "logits":
        return False
    others = [other for other in heads if other.columns != head.columns and not _is_place(other)]
    read = {step.inputs[0] for other in others for step in tail.after_last_products(program, other.value)[0]}
    own = same_scores(program, head.output)
    alike = [name for name in read if name in program.shapes and tail.size(program, name) == head.columns]
    return any(not own.isdisjoint(same_scores(program, name)) for name in alike)


def _with_the_rest(
    outputs: Outputs, lineage: Lineage, names: list[str], labels: set[str], failures: dict[str, ModelError]
) -> Outputs:
    program = outputs.program
    sources = {head.output: same_scores(program, head.output) for head in outputs.heads}
    followers, strays, others = {}, [], []
    for name in names:
        if source := next((head for head, values in sources.items() if not lineage.own_path(name, values)), None):
            followers[name] = source
        elif path := lineage.own_path(name, set().union(*sources.values())):
            if name in labels or name in failures:
                nodes = tuple(f"{node.name} ({node.op})" for node in path[-_NAMED:])
                strays.append(Stray(name, nodes, _rivals(outputs, name, name in labels), failures.get(name)))
            else:
                others.append(name)
    return replace(outputs, followers=followers, strays=tuple(strays), others=tuple(others))


def _rivals(outputs: Outputs, name: str, is_label: bool) -> bool:
    """Whether the output is picked among as many classes as some head has."""
    program, nodes = outputs.program, outputs.graph.behind([name])
    picking = [node for node in nodes if node.op in {*_RANKINGS, "ReduceMax"}]
    ranked = [node.inputs[0] for node in picking if node.inputs[0] in program.shapes]
    if not ranked:
        return is_label and any(head.columns == 1 for head in outputs.heads)
    return any(tail.size(program, value) == head.classes for value in ranked for head in outputs.heads)
