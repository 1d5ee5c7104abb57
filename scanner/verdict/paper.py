"""The L-RED paper's own test, which the report gives for comparison."""

import math

import numpy as np
from scipy import special

MIN_CLASSES = 5


def paper_p_value(r: np.ndarray, classes: int) -> float:
    """1 - G(r_max)^K, with G a Gamma fitted to all values but the largest. It is not a false-alarm rate.

    K is the model's number of classes, also where `r` holds only some: the others were screened for the largest.
    """
    rest = np.sort(r)[:-1].clip(min=1e-12)
    gap = max(math.log(rest.mean()) - np.log(rest).mean(), 1e-9)
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(4):  # Newton's method for the maximum likelihood
        shape -= (math.log(shape) - special.digamma(shape) - gap) / (1 / shape - special.polygamma(1, shape))
    tail = special.gammaincc(shape, r.max() * shape / rest.mean())
    return float(-np.expm1(classes * np.log1p(-min(tail, 1 - 1e-16))))
