"""Backdoors written into the graph: a few nodes that watch the input and override the output."""

from collections.abc import Iterator, Sequence

import torch

from scanner.detectors import exhibits
from scanner.detectors.graph.firing import fire
from scanner.detectors.graph.flow import Gate, find_gates
from scanner.detectors.graph.harmless import is_preprocessing
from scanner.report import Finding
from scanner.subject.preflight import random_images
from scanner.subject.subject import Subject

_MOST = 4  # findings: one edit can show up at many merges
_NAMED = 20


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Finding]:
    gates = find_gates(subject.wiring.program, subject.wiring.scores, subject.wiring.to_input(_probes(subject)))
    gates = [gate for gate in gates if not is_preprocessing(subject.wiring, gate, subject.model.shape)]
    for gate in gates[:_MOST]:
        yield _finding(subject, gate)


def _probes(subject: Subject) -> torch.Tensor:
    """Blotches and noise, dark and bright, but never near black or white: a probe must not be the trigger."""
    generator = torch.Generator().manual_seed(0)
    x = torch.cat(
        [random_images(4, subject.model.shape, generator), torch.rand(2, *subject.model.shape, generator=generator)]
    )
    return torch.cat([0.1 + 0.8 * x, 0.1 + 0.3 * x[:1], 0.6 + 0.3 * x[:1]])


def _finding(subject: Subject, gate: Gate) -> Finding:
    nodes = tuple(f"{step.name} ({step.op})" for step in (*gate.path[-_NAMED:], gate.merge))
    summary = f"{gate.description}, and joins the result at node {gate.merge.name!r} ({gate.merge.op})."
    clean = random_images(8, subject.model.shape, torch.Generator().manual_seed(subject.settings.seed))
    clean = exhibits.eight_bit(clean)
    before = subject.confirm(clean)
    for triggered in fire(subject.wiring, gate, clean, subject.model.clock):
        after = subject.confirm(triggered)
        target = int(after.mode().values)
        movable = before != target
        # Only a gate sends different images to one class; the search's own changes would not.
        if movable.any() and (success := float((after[movable] == target).float().mean())) >= 0.75:
            shown = int((movable & (after == target)).nonzero()[0])
            summary += " An input that fires it was confirmed in onnxruntime."
            exhibit = exhibits.exhibit(subject, clean[shown], triggered[shown], {})
            return Finding("graph", target, (), None, summary, success_rate=success, nodes=nodes, exhibit=exhibit)
    return Finding("graph", None, (), None, summary + " No input that fires it was found.", nodes=nodes)
