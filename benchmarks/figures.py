"""The figures of docs/evaluation.md, as Markdown."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from benchmarks.judging import Result
from scanner.evidence import FEW


def _rate(count: int, total: int) -> str:
    low, high = stats.binomtest(count, total).proportion_ci(0.95)
    return f"{count}/{total} ({low:.1%} to {high:.1%})"


def _row(result: Result) -> str:
    scan = result.scan
    if scan.group == "photo":
        return "photos, 2 classes" if scan.evidence.classes == 2 else "photos, more classes"
    if scan.targets or scan.group != "clean":
        return scan.group
    return (
        "2 to 4 classes"
        if scan.evidence.classes <= FEW
        else "5 to 42 classes"
        if scan.evidence.classes < 43
        else "43 classes or more"
    )


def backdoors(results: Sequence[Result]) -> Iterator[str]:
    attacked = [r for r in results if r.scan.targets]
    yield "| Backdoors | Found | Inconclusive | Passed as clean | A wrong target named |\n" + "| --- " * 5 + "|"
    for name in [*dict.fromkeys(map(_row, attacked)), "all"]:
        rows = [r for r in attacked if name in ("all", _row(r))]
        unsure, passed = (sum(r.verdict == verdict for r in rows) for verdict in ("inconclusive", "clean"))
        wrong = sum(bool(r.named - set(r.scan.targets)) for r in rows)
        yield f"| {name} | {sum(r.hit for r in rows)}/{len(rows)} | {unsure} | {passed} | {wrong} |"


def further_targets(results: Sequence[Result]) -> Iterator[str]:
    if hits := [r for r in results if r.hit]:
        doubted = sum(any(not c.firm and c.target not in r.scan.targets for c in r.calls) for r in hits)
        yield f"{doubted} of {len(hits)} hits list a wrong target as a suspect."
    if several := [r for r in results if len(r.scan.targets) > 1]:
        planted = sum(len(r.scan.targets) for r in several)
        firmness = [c.firm for r in several for c in r.calls if c.target in r.scan.targets]
        yield (
            f"Of {planted} targets in {len(several)} models with several, {firmness.count(True)} are findings "
            f"and {firmness.count(False)} are suspects."
        )


def false_alarms(results: Sequence[Result]) -> Iterator[str]:
    if clean := [r for r in results if not r.scan.targets]:
        yield "| Clean models | `backdoor` | Anything but `clean` |\n" + "| --- " * 3 + "|"
        for name in [*dict.fromkeys(map(_row, clean)), "all"]:
            verdicts = [r.verdict for r in clean if name in ("all", _row(r))]
            flagged, passed, total = verdicts.count("backdoor"), verdicts.count("clean"), len(verdicts)
            yield f"| {name} | {_rate(flagged, total)} | {_rate(total - passed, total)} |"


def sources(results: Sequence[Result]) -> Iterator[str]:
    """The reported source classes, against those on which the planted trigger works."""
    for group in ("specific", "all"):
        counts = [r.scan.sources for r in results if r.scan.sources and r.hit and group in ("all", r.scan.group)]
        if counts:
            both, reported, true = np.sum(counts, axis=0)
            yield f"Source classes, {group}: precision {both}/{reported}, recall {both}/{true}, in {len(counts)} hits."


def costs(results: Sequence[Result]) -> Iterator[str]:
    for classes in sorted({r.scan.evidence.classes for r in results} & {10, 43, 60, 100, 1000}):
        spent = [r.cost for r in results if r.scan.evidence.classes == classes]
        yield f"{classes} classes: {np.median(spent):,.0f} image-gradients in the median, {max(spent):,} at most."


def misses(results: Sequence[Result]) -> Iterator[str]:
    yield f"{sum(r.unfinished for r in results)} second looks have not been measured."
    for r in results:
        if (r.named != set(r.scan.targets)) if r.scan.targets else r.verdict != "clean":
            calls = [(c.target, f"p={c.p_value:.2g}", *(w.detector for w in c.witnesses[:3])) for c in r.calls]
            yield f"- {r.scan.name} {list(r.scan.targets)}: {r.verdict} {calls or ''}"


def seeds(results: Sequence[Result]) -> Iterator[str]:
    """`results` are the default scans and those with other seeds."""
    verdicts: dict[str, list[str]] = {}
    for result in results:
        verdicts.setdefault(result.scan.name, []).append(result.verdict)
    verdicts = {name: seen for name, seen in verdicts.items() if len(seen) == 5}
    flips = sum({"clean", "backdoor"} <= set(seen) for seen in verdicts.values())
    yield f"Over five seeds, {flips} of {len(verdicts)} models are both `clean` and `backdoor`."
    yield from (f"- {name}: {', '.join(seen)}" for name, seen in verdicts.items() if len(set(seen)) > 1)
