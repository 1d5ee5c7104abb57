"""Is one class's statistic too large to belong with the others? (docs/method.md derives the test.)"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

MIN_CLASSES = 5
_SMALLEST = 1e-16  # the grid resolves no smaller chance
_MIN_SPREAD = 0.03  # of the cube roots, as a share of their mean: ties must not make every gap significant
# Among a dozen classes or fewer, a backdoor that drags a few along inflates the spread and hides itself. So there a
# second test takes the widest spread that clean models show, that of a Gamma of shape 5, as known.
_WIDEST_SPREAD, _FEW = 0.1525, 12
_MEASURED_SHARE = 0.8  # of alpha, for the test that measures the spread; the rest is for the second
# How alpha is shared between "one target", "two targets" and so on.
_SHARES = {1: (1.0,), 2: (0.7, 0.3), 3: (0.6, 0.25, 0.15), 4: (0.55, 0.25, 0.15, 0.05)}


@dataclass(frozen=True)
class Outlier:
    index: int
    p_value: float  # calibrated: the chance that a clean model has any outlier this extreme
    effect: float  # its statistic over the median of the ordinary classes


def outliers(r: np.ndarray) -> list[Outlier]:
    """Score the few largest values, largest first.

    For each j, the j largest are tested against the rest, so that several targets cannot hide one
    another. A value takes the best p-value of any group that it belongs to.
    """
    order = np.argsort(-r, kind="stable")
    roots = np.cbrt(r[order])  # the cube root of a Gamma variable is close to normal (Wilson-Hilferty)
    shares = _SHARES[min(max((len(r) - 3) // 2, 1), 4 if len(r) > _FEW else 3)]
    groups = []
    for j, share in enumerate(shares, 1):
        rest = roots[j:]
        spread = max(rest.std(ddof=1) / rest.mean(), _MIN_SPREAD)
        chance = _chance((roots[j - 1] / rest.mean() - 1) / spread, j, len(r)) / _MEASURED_SHARE
        if len(r) <= _FEW:
            ratio = roots[j - 1] / max(rest.mean(), np.median(roots))  # a few very hard classes pull the mean down
            chance = min(chance, _chance_at_widest(ratio, j, len(r)) / (1 - _MEASURED_SHARE))
        groups.append((min(chance / share, 1.0), j))
    scored = []
    for rank in range(len(shares)):
        p_value, j = min(groups[rank:])
        scored.append(Outlier(int(order[rank]), p_value, float(r[order[rank]] / max(np.median(r[order[j:]]), 1e-12))))
    return scored


def _chance(z: float, j: int, count: int) -> float:
    """A bound on P(some j of `count` normal values all lie z deviations above the mean of the rest)."""
    n = count - j
    # Integrate over the rest's mean (normal) and the log of its deviation (chi), on a grid.
    mean = np.linspace(-6, 6, 17)[:, None] / math.sqrt(n)
    log_s = np.linspace(-max(18 / n, 9 / math.sqrt(n)), 4 / math.sqrt(n), 90)
    density = np.exp(-n * mean**2 / 2 + (n - 1) * (log_s - np.expm1(2 * log_s) / 2))
    all_above = special.ndtr(-(mean + z * np.exp(log_s))) ** j
    return max(math.comb(count, j) * float((density * all_above).sum() / density.sum()), _SMALLEST)


def _chance_at_widest(ratio: float, j: int, count: int) -> float:
    """A bound on P(some j of `count` normal values of the widest spread are all `ratio` times the rest's mean)."""
    deviations = np.linspace(-12, 6, 73)
    mean, density = 1 + _WIDEST_SPREAD * deviations / math.sqrt(count - j), np.exp(-(deviations**2) / 2)
    all_above = special.ndtr((1 - ratio * mean) / _WIDEST_SPREAD) ** j
    return max(math.comb(count, j) * float((density * all_above).sum() / density.sum()), _SMALLEST)


def paper_p_value(r: np.ndarray) -> float:
    """1 - G(r_max)^K, with G a Gamma fitted to all values but the largest. It is not a false-alarm rate."""
    rest = np.sort(r)[:-1].clip(min=1e-12)
    gap = max(math.log(rest.mean()) - np.log(rest).mean(), 1e-9)
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(4):  # Newton's method for the maximum likelihood
        shape -= (math.log(shape) - special.digamma(shape) - gap) / (1 / shape - special.polygamma(1, shape))
    tail = special.gammaincc(shape, r.max() * shape / rest.mean())
    return float(-np.expm1(len(r) * np.log1p(-min(tail, 1 - 1e-16))))
