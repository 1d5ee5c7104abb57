import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanner.evidence import ClassTrial, Evidence, Measurement, Reading, Succession, Traits, Trial
from scanner.verdict import calibration, features, kinds
from scanner.verdict.decision import judge

PLANTED = Traits(residual=0.9, likeness=0.1, depth=1.5)
NATURAL = Traits(residual=0.1, likeness=0.9, depth=0.7)


def sizes(detector, effects, traits=PLANTED, classes=10):
    """Ordinary sizes, but for the classes in `effects`, whose triggers are that many times smaller."""
    values = np.linspace(9, 11, classes)
    readings = [Reading(detector, t, value, traits=NATURAL) for t, value in enumerate(values)]
    for target, effect in effects.items():
        readings[target] = Reading(detector, target, 10 / effect, traits=traits)
    return Measurement(detector.partition("/")[0], tuple(readings))


def stickers(rise, succession=None):
    """Two classes on photos. Stickers rise images this far towards class 1, and hardly at all towards the other."""

    def reading(series, target, value):
        traits = Traits(success=float(value > 1), own=value / 2, residual=value / 10, likeness=0.8)
        return Reading(series, target, value, traits=traits, succession=succession if target else None)

    both = ("probe/sticker", "probe/fitted sticker")
    return Measurement("probe", tuple(reading(name, *entry) for name in both for entry in enumerate((0.3, rise))))


def judged(*measurements, classes=10, alpha=0.05, **conditions):
    planned = tuple(one.detector for one in measurements)
    evidence = Evidence(classes, (16,) * classes, planned=planned, measurements=measurements)
    return judge(replace(evidence, **conditions), alpha)


def firm(*measurements, **conditions):
    return [call.target for call in judged(*measurements, **conditions).calls if call.firm]


def score(*measurements, **conditions):
    return judged(*measurements, **conditions).rankings[0].scores[3]


def tried(measurement, target, moved):
    trial = Trial(tuple(ClassTrial(source, 8, moved, 0) for source in (0, 1)), held_out=True)
    readings = tuple(replace(one, trial=trial) if one.target == target else one for one in measurement.readings)
    return replace(measurement, readings=readings)


@pytest.mark.parametrize("classes", [2, 4, 10, 1000])
def test_nothing_is_called_when_no_class_stands_out(classes):
    assert judged(sizes("additive", {}, classes=classes), classes=classes).verdict == "clean"


def test_agreement_counts():
    additive = sizes("additive", {3: 3.0})
    assert score(additive, sizes("patch", {3: 10})) > score(additive, sizes("patch", {5: 10}))


def test_a_trigger_that_draws_its_class_counts_for_less():
    assert firm(sizes("additive", {3: 3})) == [3]
    assert firm(sizes("additive", {3: 3}, NATURAL)) == []


def test_a_class_that_is_dragged_along_is_dropped_and_a_second_backdoor_is_kept():
    assert firm(sizes("additive", {3: 300, 6: 3})) == [3]
    assert sorted(firm(sizes("additive", {3: 10, 6: 9}))) == [3, 6]


def test_a_further_target_is_a_suspect_unless_one_of_its_triggers_is_about_as_small_as_the_firsts():
    additive = sizes("additive", {3: 30, 6: 12})
    for patches, second_is_firm in (({3: 30, 6: 12}, False), ({3: 30, 6: 20}, True)):
        calls = judged(additive, sizes("patch", patches)).calls
        assert [(call.target, call.firm) for call in calls] == [(3, True), (6, second_is_firm)]


def test_an_easy_pair_counts_for_less_among_more_classes():
    def among(classes):
        readings = tuple(Reading("composite", t, 0.9 if t == 3 else 0.1) for t in range(classes))
        return score(Measurement("composite", readings), classes=classes)

    assert among(5) == among(10) > among(43) > among(64) == among(1000)


@pytest.mark.parametrize(
    ("measurement", "conditions", "kind"),
    [
        (sizes("patch", {}, classes=4), {"classes": 4}, "few"),
        (sizes("patch", {}, classes=5), {"classes": 5}, "thumbnails"),
        (sizes("patch/uniform", {}), {"stand_ins": "made-up"}, "thumbnails, made-up"),
        (stickers(1), {"classes": 2, "layers": 53, "stand_ins": "foreign"}, "deep, foreign"),
        (sizes("patch/photo", {}), {}, "searched photos"),
        (stickers(1), {"classes": 2, "layers": 53}, "deep"),
        (stickers(1), {"classes": 2, "layers": 5}, "shallow"),
    ],
)
def test_a_scan_is_compared_with_clean_networks_of_its_kind(measurement, conditions, kind):
    assert [ranking.kind for ranking in judged(measurement, **conditions).rankings] == [kind]


def test_a_sticker_that_is_a_backdoor_in_a_deep_network_is_a_weakness_in_a_shallow_one():
    assert firm(stickers(8), classes=2, layers=53) == [1]
    shallow = judged(stickers(8), classes=2, layers=5)
    assert (shallow.verdict, shallow.weakness.target) == ("clean", 1)


def test_a_weakness_must_work_in_onnxruntime():
    assert judged(tried(stickers(2), 1, 8), classes=2, layers=5).weakness
    assert judged(tried(stickers(2), 1, 3), classes=2, layers=5).weakness is None


def test_a_strict_alpha_can_fire_and_claims_no_more_than_the_clean_networks_show():
    (call,) = judged(stickers(100), classes=2, layers=53, alpha=0.01).calls
    assert call.firm and call.comparison.as_strong == 0
    assert call.p_value == 1 / (call.comparison.clean_models + 1)


def test_a_trigger_that_is_new_since_the_baseline_is_a_finding_and_an_inherited_one_is_not():
    for succession, targets in ((Succession(8, 0.1, 0.4), [1]), (Succession(8, 7.5, 0.02), [])):
        assert firm(stickers(8, succession), classes=2, layers=5, kinship=0.99) == targets


@given(st.floats(0.1, 30), st.floats(0, 30), st.sampled_from([5, 53]))
def test_a_baseline_never_silences_a_finding(rise, earlier, layers):
    with_baseline = firm(stickers(rise, Succession(rise, earlier)), classes=2, layers=layers, kinship=0.99)
    assert set(firm(stickers(rise), classes=2, layers=layers)) <= set(with_baseline)


def test_a_search_that_did_not_converge_accuses_no_class():
    measurement = sizes("additive", {3: 50})
    stuck = replace(measurement, readings=tuple(replace(reading, converged=False) for reading in measurement.readings))
    assert firm(stuck) == [] and "reached only 0 of 10" in judged(stuck).reason


def test_a_trigger_that_does_not_work_in_onnxruntime_is_no_finding():
    additive, patch = sizes("additive", {3: 30}), sizes("patch", {3: 30})
    assert judged(tried(additive, 3, 0)).verdict == "inconclusive"
    (call,) = judged(tried(additive, 3, 0), tried(patch, 3, 7)).calls
    assert call.firm and [witness.detector for witness in call.witnesses] == ["patch"]


def test_a_series_with_no_calibration_is_a_stated_doubt():
    readings = tuple(replace(reading, series="probe/unheard of") for reading in stickers(1).readings[:2])
    judgement = judged(Measurement("probe", readings), classes=2)
    assert judgement.verdict == "inconclusive" and "probe/unheard of" in judgement.reason


@pytest.mark.parametrize(
    ("conditions", "advice"),
    [
        ({"images": (16, 16, *[0] * 8)}, "none of class 2, 3, 4, 5, 6, 7, 8, 9"),
        ({"images": (1,) * 10}, "Bring at least 20"),
        ({"sureness": 1.0}, "Bring labelled images"),
    ],
)
def test_thin_or_foreign_images_accuse_no_model(conditions, advice):
    judgement = judged(sizes("additive", {3: 100}), **conditions)
    assert (judgement.verdict, judgement.calls) == ("inconclusive", ()) and advice in judgement.reason


def test_a_class_without_images_is_not_accused_for_its_spare_weights():
    images = (16, 16, 16, 0, *[16] * 6)
    weights = Measurement("weights", tuple(Reading("weights", t, 3.0 if t == 3 else 0.3) for t in range(10)))
    assert firm(weights) == [3] and firm(weights, images=images) == []
    assert judged(weights, images=images).verdict == "inconclusive"
    assert firm(sizes("additive", {3: 50}), images=images) == [3]


@given(st.floats(1, 50), st.floats(1.01, 3))
def test_a_smaller_trigger_is_never_less_suspicious(effect, more):
    assert score(sizes("patch", {3: effect * more})) >= score(sizes("patch", {3: effect}))


def test_every_kind_is_calibrated_and_no_weight_is_negative():
    assert calibration.shipped().keys() == kinds.NETWORKS.keys()
    for fitted in calibration.shipped().values():
        weights = fitted.scale.weights
        assert fitted.scale.units
        assert min(min(weights.of(series)) for series in fitted.scale.units) >= 0
        assert min(weights.gains.values()) > 0 and 0 <= weights.next_witness <= 1


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.1])
def test_the_line_is_passed_as_often_as_asked(rate):
    rng = np.random.default_rng(0)
    line = calibration.Null(np.sort(rng.exponential(2, 5000))).line(rate)
    assert (rng.exponential(2, 200_000) > line).mean() == pytest.approx(rate, rel=0.25)


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=12), st.floats(0, 1))
def test_a_quantile_among_the_others_leaves_each_value_out(values, share):
    expected = [np.quantile(np.delete(values, i), share) for i in range(len(values))]
    assert features.among_others(np.array(values), share) == pytest.approx(expected, abs=1e-9)


def test_the_verdict_needs_no_torch():
    code = "import sys, scanner.reporting.summaries; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
