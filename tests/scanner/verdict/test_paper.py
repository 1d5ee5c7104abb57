import numpy as np
import pytest
from scipy import stats

from scanner.verdict.paper import paper_p_value


def test_the_papers_p_value_is_its_formula():
    ordinary = np.array([1.0, 1.1, 0.9, 1.2, 0.8, 1.05, 0.95, 1.15, 0.85, 1.0])
    shape, _, scale = stats.gamma.fit(ordinary, floc=0)
    expected = 1 - stats.gamma.cdf(1.4, shape, scale=scale) ** 11
    assert paper_p_value(np.append(ordinary, 1.4), 11) == pytest.approx(expected, rel=1e-3)


def test_the_largest_is_judged_among_all_classes_also_where_only_some_were_searched():
    r = np.array([1.0, 1.1, 0.9, 1.2, 0.8, 1.6])
    assert 1 - paper_p_value(r, 600) == pytest.approx((1 - paper_p_value(r, 6)) ** 100)
