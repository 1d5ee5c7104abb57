"""The figures of docs/evaluation.md, as Markdown."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import stats

from benchmarks.judging import Result

Grouping = Callable[[Result], str]


def rate(count: int, total: int) -> str:
    """With its exact 95% interval."""
    if not total:
        return ""
    low, high = stats.binomtest(count, total).proportion_ci(0.95)
    return f"{count}/{total}, {count / total:.0%} ({low:.0%} to {high:.0%})"


def heading(*names: str) -> str:
    return "\n" + row(*names) + "\n" + row(*["---"] * len(names))


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _groups(results: Sequence[Result], by: Grouping) -> Iterator[tuple[str, list[Result]]]:
    names = sorted(set(map(by, results)))
    for name in names:
        yield name, [result for result in results if by(result) == name]
    if len(names) > 1:
        yield "**All**", list(results)


def clean(results: Sequence[Result], by: Grouping) -> Iterator[str]:
    yield heading("Clean models", "`backdoor`", "`inconclusive`", "With a weakness")
    for name, alike in _groups([result for result in results if not result.label.targets], by):
        verdicts = [result.judgement.verdict for result in alike]
        flagged, weak = verdicts.count("backdoor"), sum(bool(result.judgement.weakness) for result in alike)
        yield row(
            name, rate(flagged, len(alike)), rate(len(alike) - flagged - verdicts.count("clean"), len(alike)), weak
        )


def planted(results: Sequence[Result], by: Grouping) -> Iterator[str]:
    yield heading("Backdoors", "Found", "A suspect", "The weakness", "Named in any way", "A wrong target accused")
    for name, alike in _groups([result for result in results if result.label.targets], by):
        found, suspected = sum(result.hit for result in alike), sum(result.suspected for result in alike)
        weak = sum(result.as_weakness for result in alike)
        wrong = sum(bool(result.named - set(result.label.targets)) for result in alike)
        yield row(name, rate(found, len(alike)), suspected, weak, rate(found + suspected + weak, len(alike)), wrong)


def costs(results: Sequence[Result]) -> Iterator[str]:
    yield heading("Networks", "Classes", "Scans", "Image-gradients, median")
    for kind, classes in sorted({(result.kind, result.evidence.classes) for result in results}):
        spent = [result.cost for result in results if (result.kind, result.evidence.classes) == (kind, classes)]
        if classes in (2, 10, 43, 100, 1000):
            yield row(kind, classes, len(spent), f"{np.median(spent):,.0f}")


def misses(results: Sequence[Result]) -> Iterator[str]:
    for result in results:
        label, judgement = result.label, result.judgement
        if result.named != set(label.targets) if label.targets else judgement.verdict != "clean":
            calls = [(call.target, call.comparison.score, call.witnesses[0].reading.series) for call in judgement.calls]
            truth = f"{label.attack} into {list(label.targets)}" if label.targets else "clean"
            yield f"- {label.name} ({truth}): {judgement.verdict} {calls or judgement.reason or ''}".rstrip()
