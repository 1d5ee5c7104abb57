"""The paper's two baselines, for comparison. They use the same step and the same test as `additive`."""

from dataclasses import replace

import numpy as np

from scanner.detectors import additive, evidence
from scanner.detectors.base import Outcome, judge
from scanner.detectors.inversion import check_converged, every_target
from scanner.errors import Inconclusive
from scanner.search.lred import estimate
from scanner.search.tasks import one_per_pair
from scanner.subject.subject import Subject
from scanner.verdict.statistics import MIN_CLASSES

_MAX_PAIRS = 10_000


def uniform(subject: Subject) -> Outcome:
    """U-RED: every source class keeps the same weight."""
    assert subject.fit
    how = additive.method(subject)
    return every_target(subject, subject.fit, replace(how, name="u-red", search=replace(how.search, weighted=(False,))))


def pairwise(subject: Subject) -> Outcome:
    """P-RED: one pattern for each (source, target) pair, and one test over all the pairs."""
    assert subject.fit
    how = replace(additive.method(subject), name="p-red")
    tasks = one_per_pair(subject.fit, subject.model.classes, subject.rng())
    if not MIN_CLASSES <= len(tasks) <= _MAX_PAIRS:
        raise Inconclusive(f"p-red takes {MIN_CLASSES} to {_MAX_PAIRS} class pairs, not {len(tasks)}. Use additive.")
    pairs = list(estimate(subject.model, subject.fit, tasks, how.search))
    scores = [(pair.size, pair.converged) for pair in pairs]
    check_converged(scores, how)
    r = 1 / np.array([max(pair.size, 1e-9) for pair in pairs])
    report, suspects = judge(subject, how.name, how.measure, scores, r, how.threshold)
    by_target = {pairs[i].task.target: report.classes[i] for i in np.argsort(r)}  # each target's easiest pair
    report = replace(report, classes=tuple(replace(by_target[t], class_index=t) for t in sorted(by_target)))
    findings = []
    for suspect in suspects[:1]:
        summary = f"One pair of classes needs a faint pattern {suspect.effect:.1f} times smaller than other pairs do."
        found = evidence.finding(subject, subject.fit, how.name, pairs[suspect.index], summary)
        findings.append(replace(found, p_value=suspect.p_value, effect_size=suspect.effect))
    return Outcome(report, tuple(findings))
