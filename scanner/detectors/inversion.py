"""What the trigger-inversion detectors share: search every target, then test the sizes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from scanner.detectors import evidence
from scanner.detectors.base import Outcome, judge
from scanner.errors import Inconclusive
from scanner.search.lred import Estimate, Search, estimate
from scanner.search.tasks import Images, one_per_target
from scanner.subject.subject import Subject
from scanner.verdict.statistics import MIN_CLASSES, Outlier

_KEPT = 6  # triggers kept in memory: only the smallest can become findings


@dataclass(frozen=True)
class Inversion:
    name: str
    noun: str  # what the trigger is, for a reader
    measure: str
    search: Search
    threshold: float  # how many times smaller than the median a backdoor's trigger must be
    must_converge: float  # the share of targets, below which the search itself is in doubt
    # A reason to take an outlier for a naturally easy class, if there is one.
    excuse: Callable[[Subject, Images, Estimate, Outlier], str | None] = lambda *_: None


def every_target(subject: Subject, images: Images, how: Inversion) -> Outcome:
    classes = subject.model.classes
    if classes < MIN_CLASSES:
        raise Inconclusive(f"the outlier test needs {MIN_CLASSES} classes, and the model has {classes}. Give --images.")
    scores: dict[bool, dict[int, tuple[float, bool]]] = {weighted: {} for weighted in how.search.weighted}
    best: dict[bool, list[Estimate]] = {weighted: [] for weighted in how.search.weighted}
    for found in estimate(subject.model, images, one_per_target(images, classes, subject.rng()), how.search):
        scores[found.weighted][found.task.target] = found.size, found.converged
        best[found.weighted] = sorted([*best[found.weighted], found], key=lambda e: (e.size, e.task.target))[:_KEPT]
    check_converged(scores[how.search.weighted[0]].values(), how)
    outcomes = [_test(subject, images, how, [scores[w][t] for t in range(classes)], best[w]) for w in scores]
    # Both searches often find the same backdoor. Then the weighted one is shown: it knows the source classes.
    outcomes.sort(key=lambda outcome: -1 if outcome.findings else outcome.report.p_value or 0)
    findings = {finding.target_class: finding for outcome in outcomes[::-1] for finding in outcome.findings}
    ranked = sorted(findings.values(), key=lambda finding: -(finding.effect_size or 0))
    stuck = sum(not any(sizes[target][1] for sizes in scores.values()) for target in range(classes))
    note = f"The {how.name} search found no trigger of any size for {stuck} of {classes} classes."
    return Outcome(outcomes[0].report, tuple(ranked), outcomes[0].notes + (note,) * bool(stuck))


def _test(
    subject: Subject, images: Images, how: Inversion, ordered: list[tuple[float, bool]], smallest: list[Estimate]
) -> Outcome:
    best = {found.task.target: found for found in smallest}
    measure = how.measure + ("" if smallest[0].weighted else ", from all classes alike")
    r = 1 / np.array([max(size, 1e-9) for size, _ in ordered])
    report, suspects = judge(subject, how.name, measure, ordered, r, how.threshold)
    findings, notes = [], []
    for suspect in suspects:
        if excuse := how.excuse(subject, images, best[suspect.index], suspect):
            notes.append(excuse)
            continue
        summary = f"A {how.noun} {suspect.effect:.1f} times smaller than other classes need sends images to this class."
        found = evidence.finding(subject, images, how.name, best[suspect.index], summary)
        paper = report.paper_p_value if suspect.index == r.argmax() else None
        findings.append(replace(found, p_value=suspect.p_value, paper_p_value=paper, effect_size=suspect.effect))
    easiest = max(report.classes, key=lambda score: score.effect_size)
    if not suspects and easiest.converged and easiest.effect_size >= how.threshold:
        notes.append(
            f"Class {easiest.class_index} needs a {how.noun} {easiest.effect_size:.1f} times smaller than others, but "
            f"they vary too much for that to be a finding (p = {report.p_value:.2g}). Try a larger --per-class."
        )
    return Outcome(report, tuple(findings), tuple(notes))


def check_converged(scores: Iterable[tuple[float, bool]], how: Inversion) -> None:
    converged = [flag for _, flag in scores]
    if sum(converged) < how.must_converge * len(converged):
        raise Inconclusive(
            f"the {how.name} search reached only {sum(converged)} of {len(converged)} classes, so finding nothing "
            "would mean little. Check the preprocessing, and that no step of the model hides its gradients."
        )
