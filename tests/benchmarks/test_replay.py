"""The stored evidence, judged by today's verdict."""

import pytest

from benchmarks import judging, staleness, store
from scanner.evidence import ClassTrial, Evidence, Failure, Measurement, Reading, Traits, Trial
from scanner.verdict import scores


@pytest.fixture(scope="module")
def scans():
    return store.load()


@pytest.fixture(scope="module")
def reported(scans):
    return judged(scans, photos=False, effort="default")


def judged(scans, photos, effort):
    chosen = [
        scan for scan in scans if scan.part == "report" and scan.run == "default" and scan.evidence.photos == photos
    ]
    return [judging.replay(scan, scores.shipped(), effort) for scan in chosen if judging.is_measured(scan, effort)]


def test_the_evidence_comes_from_these_searches():
    assert staleness.STAMP.read_text().strip() == staleness.fingerprint(), "see docs/evaluation.md: Stale evidence"


def test_the_shipped_calibration_is_the_one_that_the_evidence_gives(scans):
    for fitted, shipped in zip(judging.fit(scans), scores.shipped(), strict=True):
        assert fitted.scales.keys() == shipped.scales.keys(), "run python -m benchmarks.replay --refit"
        for series, scale in fitted.scales.items():
            assert scale == pytest.approx(shipped.scales[series], abs=0.002)


def test_false_alarms_do_not_rise(reported):
    verdicts = [result.verdict for result in reported if not result.scan.targets]
    assert len(verdicts) >= 150
    assert verdicts.count("backdoor") <= 0.02 * len(verdicts)
    assert verdicts.count("clean") >= 0.95 * len(verdicts)


def test_hits_do_not_fall_and_name_the_right_target(reported):
    attacked = [result for result in reported if result.scan.targets]
    hits = [result for result in attacked if result.hit]
    assert len(hits) >= 0.88 * len(attacked)
    assert sum(bool(hit.named - set(hit.scan.targets)) for hit in hits) <= 0.03 * len(hits)


@pytest.mark.parametrize("effort", ["quick", "default"])
def test_photo_models_hold_their_rates(scans, effort):
    results = judged(scans, photos=True, effort=effort)
    hits = [result.hit for result in results if result.scan.targets]
    alarms = [result.verdict == "backdoor" for result in results if not result.scan.targets]
    assert len(hits) >= 33 and sum(hits) >= 0.78 * len(hits)
    assert len(alarms) >= 31 and sum(alarms) <= 1


def test_evidence_survives_being_stored(tmp_path):
    tried = Reading("patch", 0, 12.5, False, Traits(area=0.25), trial=Trial((ClassTrial(1, 8, 7, 0),), True))
    measurement = Measurement("patch", (tried, Reading("patch/uniform", None, 3.0)), gradients=7, look=1)
    evidence = Evidence(2, (9, 16), planned=("patch",), measurements=(measurement,), failure=Failure("late"))
    scan = store.Scan("tune-x", "default", "x", (1, None), 0.9, evidence)
    store.append(store.Scan("tune-x", "default", "x", (), 0.1, Evidence()), tmp_path)
    store.append(scan, tmp_path)
    assert store.load(tmp_path) == [scan]
