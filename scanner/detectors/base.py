"""What a detector is given, and what it gives back."""

from dataclasses import dataclass

import numpy as np

from scanner.report import ClassScore, DetectorReport, Finding
from scanner.subject.subject import Subject
from scanner.verdict.statistics import MIN_CLASSES, Outlier, outliers, paper_p_value


@dataclass(frozen=True)
class Outcome:
    report: DetectorReport
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()


def judge(
    subject: Subject, name: str, measure: str, scores: list[tuple[float, bool]], r: np.ndarray, threshold: float
) -> tuple[DetectorReport, list[Outlier]]:
    """Test the statistics r, one a class. A suspect needs both a small p-value and a large effect.

    P-values are multiplied by the number of tests in the scan, so each can be compared with alpha.
    """
    # A class that did not converge is no suspect, and the search may simply have failed on it. So it stays out of
    # the null or, where too few others are left, ties with the hardest class that did converge.
    converged = np.array([flag for _, flag in scores])
    tested = np.flatnonzero(converged) if converged.sum() >= MIN_CLASSES else np.arange(len(r))
    values = np.where(converged, r, min(r[converged], default=1))[tested]
    found = [Outlier(int(tested[o.index]), min(o.p_value * subject.tests, 1.0), o.effect) for o in outliers(values)]
    effects = {o.index: o.effect for o in found}
    typical = max(float(np.median(np.sort(values)[:-1])), 1e-12)
    classes = [ClassScore(i, *score, effects.get(i, float(r[i]) / typical)) for i, score in enumerate(scores)]
    report = DetectorReport(name, "done", None, measure, tuple(classes), found[0].p_value, paper_p_value(r), threshold)
    return report, [
        o for o in found if o.p_value < subject.settings.alpha and o.effect >= threshold and scores[o.index][1]
    ]
