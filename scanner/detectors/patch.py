"""L-RED's class weights, applied to a mask and pattern: patches, scattered pixels, watermarks and blends."""

from dataclasses import replace

from scanner.detectors import few_classes, patch_checks
from scanner.detectors.base import Outcome
from scanner.detectors.inversion import Inversion, every_target
from scanner.detectors.synthetic import synthesise
from scanner.search.lred import Estimate, Search
from scanner.search.tasks import Images
from scanner.search.triggers import Patch
from scanner.subject.subject import Subject
from scanner.verdict.statistics import MIN_CLASSES, Outlier

_SEARCH = Search(Patch.start, sample=9)
THRESHOLD = 3.0
EASY_SHARE = 0.125  # a scrambled patch that keeps this much of the effect marks an easy class
NEVER_NATURAL = 6.0  # an effect this large is a finding, however its patch behaves when scrambled


def run(subject: Subject) -> Outcome:
    how = Inversion("patch", "patch", "pixels in the patch", _SEARCH, THRESHOLD, 0.2, _easy_class)
    if subject.fit is None:
        how = replace(how, search=replace(_SEARCH, weighted=(False,)), excuse=lambda *_: None)
        return every_target(subject, synthesise(subject), how)
    if subject.model.classes < MIN_CLASSES:
        return few_classes.every_pair(subject, subject.fit, how, patch_checks.judge_pair)
    # The weights find patches that work from one class, but they also find each class's nearest neighbour,
    # which blurs the null. So the search goes on from its warm-up twice, with and without them.
    return every_target(subject, subject.fit, replace(how, search=replace(_SEARCH, weighted=(True, False))))


def _easy_class(subject: Subject, images: Images, found: Estimate, outlier: Outlier) -> str | None:
    share = patch_checks.scrambled_share(subject, images, found)
    if share < EASY_SHARE or outlier.effect >= NEVER_NATURAL:
        return None
    return (
        f"Class {outlier.index} needs a patch {outlier.effect:.1f} times smaller than others, but the same "
        f"pixels in random places keep {share:.0%} of its effect. It looks naturally easy, so it is not a finding."
    )
