import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.calibration import false_alarms
from scanner.verdict.statistics import outliers, paper_p_value

ORDINARY = np.array([1.0, 1.1, 0.9, 1.2, 0.8, 1.05, 0.95, 1.15, 0.85, 1.0])


@pytest.mark.parametrize("classes", [5, 10, 43, 100])
@pytest.mark.parametrize("shape", [5, 20])
def test_false_alarms_stay_within_alpha_where_the_papers_do_not(classes, shape):
    paper, ours = false_alarms(classes, shape, trials=2000)
    assert ours <= 0.05 < paper


def test_the_papers_p_value_is_its_formula():
    r = np.append(ORDINARY, 1.4)
    fitted = stats.gamma(*stats.gamma.fit(ORDINARY, floc=0))
    assert paper_p_value(r) == pytest.approx(1 - fitted.cdf(1.4) ** 11)


@pytest.mark.parametrize("targets", [[3], [3, 7], [1, 3, 7]])
def test_targets_do_not_hide_one_another(targets):
    r = ORDINARY.copy()
    r[targets] *= 4
    assert sorted(o.index for o in outliers(r) if o.p_value < 0.01) == targets


def test_a_target_does_not_hide_behind_the_classes_that_it_drags_along():
    sizes = np.array([2.0, 5, 7, 9, 11, 13, 15, 17, 19, 21])
    first = outliers(1 / sizes)[0]
    assert first.index == 0 and first.p_value < 0.05 / 3


def test_ties_and_unreachable_classes_are_no_outliers():
    assert outliers(np.array([1.0] * 9 + [1.02]))[0].p_value > 0.5
    assert outliers(np.append(ORDINARY[:6], [0.05] * 4))[0].p_value > 0.05


@given(st.lists(st.floats(1e-3, 1e3), min_size=5, max_size=40), st.floats(1e-3, 1e3))
def test_p_values_are_probabilities_and_ignore_the_unit(values, unit):
    r = np.array(values)
    first, scaled = outliers(r)[0], outliers(r * unit)[0]
    assert 0 < first.p_value <= 1 and 0 <= paper_p_value(r) <= 1
    assert scaled.p_value == pytest.approx(first.p_value, rel=1e-3)
