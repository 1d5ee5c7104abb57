import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanner.evidence import ClassTrial, Evidence, Measurement, Reading, Traits, Trial
from scanner.verdict import signals
from scanner.verdict.decision import judge

PLANTED = Traits(spare=0.9, likeness=0.1, depth=1.5)
NATURAL = Traits(spare=0.1, likeness=0.9, depth=0.7)


def decide(measurements, classes, alpha):
    return judge(Evidence(classes, (16,) * classes, measurements=tuple(measurements)), alpha)


def sizes(detector, effects, traits=PLANTED, classes=10):
    """Ordinary sizes, but for the classes in `effects`, whose triggers are that many times smaller."""
    values = np.linspace(9, 11, classes)
    readings = [Reading(detector, t, value) for t, value in enumerate(values)]
    for target, effect in effects.items():
        readings[target] = Reading(detector, target, 10 / effect, traits=traits)
    return Measurement(detector, tuple(readings))


def p_value(*evidence):
    decision = decide(evidence, 10, 0.05)
    return decision.calibration.p_values(decision.signals)[3]


def firm(*evidence, classes=10):
    return [call.target for call in decide(evidence, classes, 0.05).calls if call.firm]


@pytest.mark.parametrize("classes", [2, 4, 10, 1000])
def test_nothing_is_called_when_no_class_stands_out(classes):
    decision = decide([sizes("additive", {}, classes=classes)], classes, 0.05)
    assert not decision.calls and not decision.again


def test_agreement_counts():
    additive, patch = sizes("additive", {3: 2.0}), sizes("patch", {3: 3.0})
    assert p_value(additive, patch) < p_value(additive, sizes("patch", {5: 3.0}))


def test_a_trigger_that_draws_its_class_counts_for_less():
    assert firm(sizes("additive", {3: 2.2})) == [3]
    assert firm(sizes("additive", {3: 2.2}, NATURAL)) == []


def test_a_class_that_is_dragged_along_is_dropped_and_a_second_backdoor_is_kept():
    assert firm(sizes("additive", {3: 100, 6: 3})) == [3]
    assert sorted(firm(sizes("additive", {3: 10, 6: 9}))) == [3, 6]


def test_a_further_target_is_a_suspect_unless_one_of_its_triggers_is_about_as_small_as_the_firsts():
    additive = sizes("additive", {3: 30, 6: 12})
    for patches, second_is_firm in (({3: 30, 6: 12}, False), ({3: 30, 6: 20}, True)):
        calls = decide([additive, sizes("patch", patches)], 10, 0.05).calls
        assert [(call.target, call.firm) for call in calls] == [(3, True), (6, second_is_firm)]


def test_an_easy_pair_counts_for_less_among_more_classes():
    def p_among(classes):
        readings = tuple(Reading("composite", t, 0.9 if t == 3 else 0.1) for t in range(classes))
        return decide([Measurement("composite", readings)], classes, 0.05).calls[0].p_value

    assert p_among(5) == p_among(10) < p_among(43) < p_among(64) == p_among(1000)


@pytest.mark.parametrize(
    ("series", "classes", "band"),
    [("patch", 4, "few"), ("patch", 5, "many"), ("patch/made-up", 10, "made-up"), ("patch/photo", 4, "photos")],
)
def test_a_scan_is_compared_with_clean_models_that_were_scanned_like_it(series, classes, band):
    evidence = replace(sizes(series, {}, classes=classes), detector="patch")
    assert decide([evidence], classes, 0.05).calibration.band == band


def test_a_search_that_did_not_converge_accuses_no_class():
    evidence = sizes("additive", {3: 50})
    stuck = replace(evidence, readings=tuple(replace(reading, converged=False) for reading in evidence.readings))
    assert firm(stuck) == [] and "reached only 0 of 10" in decide([stuck], 10, 0.05).reason


def test_on_photos_a_small_trigger_that_fails_on_unseen_images_accuses_no_class():
    for depth, accused in ((0.5, [1]), (-0.5, [])):
        evidence = sizes("additive/photo", {1: 8}, replace(PLANTED, depth=depth), classes=2)
        assert firm(replace(evidence, detector="additive"), classes=2) == accused


def tried(measurement, target, moved):
    trial = Trial(tuple(ClassTrial(source, 8, moved, 0) for source in (0, 1)), held_out=True)
    return replace(
        measurement, readings=tuple(replace(r, trial=trial) if r.target == target else r for r in measurement.readings)
    )


def test_a_trigger_that_does_not_work_in_onnxruntime_is_no_finding():
    additive, patch = sizes("additive", {3: 30}), sizes("patch", {3: 30})
    assert decide([tried(additive, 3, 0)], 10, 0.05).verdict == "inconclusive"
    (call,) = decide([tried(additive, 3, 0), tried(patch, 3, 7)], 10, 0.05).calls
    assert call.firm and [witness.detector for witness in call.witnesses] == ["patch"]


def test_a_series_with_no_calibration_is_a_stated_doubt():
    judgement = decide([Measurement("probe", tuple(Reading("probe/unheard of", t, 0.1) for t in (0, 1)))], 2, 0.05)
    assert judgement.verdict == "inconclusive" and "probe/unheard of" in judgement.reason


def test_a_close_class_is_looked_at_once_more_and_both_looks_count():
    first = sizes("additive", {3: 2.5})
    alpha = p_value(first) / 0.5
    decision = decide([first], 10, alpha)
    assert decision.again == ("additive",) and [call.firm for call in decision.calls] == [False]
    for effect, calls in ((1, []), (2.5, [False]), (10, [True])):
        decision = decide([first, replace(sizes("additive", {3: effect}), look=1)], 10, alpha)
        assert not decision.again and [call.firm for call in decision.calls] == calls


@given(st.floats(1, 50), st.floats(1.01, 3))
def test_a_smaller_trigger_is_never_less_suspicious(effect, more):
    assert p_value(sizes("patch", {3: effect * more})) <= p_value(sizes("patch", {3: effect}))


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=12), st.floats(0, 1))
def test_a_quantile_among_the_others_leaves_each_value_out(values, share):
    expected = [np.quantile(np.delete(values, i), share) for i in range(len(values))]
    assert signals._among_others(np.array(values), share) == pytest.approx(expected, abs=1e-9)


def test_the_verdict_needs_no_torch():
    code = "import sys, scanner.verdict.summaries; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
