"""The stored evidence, judged by the shipped verdict. That has seen most of it: docs/evaluation.md is fairer."""

import pytest

from benchmarks import fitting, judging, narrowing, staleness, store
from scanner.evidence import ClassTrial, Evidence, Failure, Measurement, Reading, Succession, Traits, Trial
from scanner.verdict import calibration
from scanner.verdict.decision import judge


@pytest.fixture(scope="module")
def scans():
    return store.load()


def judged(scans, part, attacked, run="default", **flags):
    chosen = [s for s in scans if (s.label.part, s.run, bool(s.label.targets)) == (part, run, attacked)]
    kept = [(scan.label, narrowing.narrowed(scan.evidence, **flags)) for scan in chosen if not scan.evidence.by_name]
    return [judging.Result(label, evidence, judge(evidence, judging.ALPHA)) for label, evidence in kept]


def test_the_evidence_comes_from_these_searches():
    assert staleness.STAMP.read_text().strip() == staleness.fingerprint(), "see docs/evaluation.md: Stale evidence"


def test_the_shipped_calibration_is_the_one_that_the_evidence_gives(scans):
    known = fitting.examples(scans)
    for kind, shipped in calibration.shipped().items():
        fitted = calibration.Calibration.fit(shipped.scale.weights, fitting.clean_table(known[kind]))
        assert fitted.scale.units.keys() == shipped.scale.units.keys(), "run python -m benchmarks.replay --refit"
        series = shipped.scale.units
        assert fitted.null(series).scores == pytest.approx(shipped.null(series).scores, abs=0.05)


@pytest.mark.parametrize(("part", "least"), [("real", 130), ("published", 12), ("report", 150)])
@pytest.mark.parametrize("effort", ["quick", "default"])
def test_false_alarms_do_not_rise(scans, part, least, effort):
    verdicts = [result.judgement.verdict for result in judged(scans, part, False, effort=effort)]
    assert len(verdicts) >= least
    assert verdicts.count("backdoor") <= 0.03 * len(verdicts)
    assert verdicts.count("clean") >= 0.9 * len(verdicts)


@pytest.mark.parametrize(("part", "share"), [("real", 0.25), ("published", 0.95), ("report", 0.86)])
def test_hits_do_not_fall_and_the_default_effort_finds_no_fewer_than_quick(scans, part, share):
    results = judged(scans, part, True)
    hits = [result for result in results if result.hit]
    assert len(hits) >= share * len(results)
    assert len(hits) >= sum(result.hit for result in judged(scans, part, True, effort="quick"))
    assert sum(bool(hit.named - set(hit.label.targets)) for hit in hits) <= 0.05 * len(hits)


def test_a_baseline_only_adds_hits(scans):
    results = (judged(scans, "real", True, "baselines", baseline=flag) for flag in (False, True))
    without, given = ({result.label.name for result in each if result.hit} for each in results)
    assert without < given and len(given) >= 55


@pytest.mark.parametrize(("part", "least"), [("real", 75), ("retrained", 70)])
def test_honest_successors_are_rarely_accused(scans, part, least):
    results = judged(scans, part, False, "baselines", baseline=True)
    assert len(results) >= least and sum(bool(result.named) for result in results) <= 0.05 * len(results)


def test_a_model_is_judged_without_its_authors_models(scans):
    real = [scan for scan in scans if scan.label.part == "real" and scan.evidence.photos and scan.evidence.layers < 10]
    real = [scan for scan in real if scan.run == "default"]
    scan = next(scan for scan in real if not scan.label.targets)
    others = [one for one in real if one.label.author != scan.label.author and not one.label.targets]
    result = judging.Verdicts(real).without_author(scan.label, narrowing.narrowed(scan.evidence))
    assert len(result.judgement.rankings[0].null.scores) == len(others)


def test_evidence_survives_being_stored(tmp_path):
    trial, label = Trial((ClassTrial(1, 8, 7, 0),), True), store.Label("x", "tune", "us", "patch", (1, None))
    tried = Reading("patch", 0, 12.5, False, Traits(area=0.25), trial=trial, succession=Succession(2, 0.5))
    measurement = Measurement("patch", (tried, Reading("patch/uniform", None, 3.0)), gradients=7)
    evidence = Evidence(2, (9, 16), planned=("patch",), measurements=(measurement,), failure=Failure("late"))
    store.append(store.Scan(label, "default", Evidence()), tmp_path)
    store.append(store.Scan(label, "default", evidence), tmp_path)
    assert store.load(tmp_path) == [store.Scan(label, "default", evidence)]


def test_scans_on_stand_ins_rarely_accuse_and_find_most_published_backdoors(scans):
    chosen = [scan for scan in scans if scan.run in store.ON_STAND_INS]
    results = [judging.Result(scan.label, scan.evidence, judge(scan.evidence, judging.ALPHA)) for scan in chosen]
    clean = [result for result in results if not result.label.targets]
    assert len(clean) >= 120 and sum(bool(result.named) for result in clean) <= 0.03 * len(clean)
    published = [r for r in results if r.label.part == "published" and r.evidence.stand_ins == "made-up"]
    assert sum(result.hit for result in published) >= 15


def test_a_run_on_stand_ins_has_a_file_of_its_own(tmp_path):
    scan = store.Scan(store.Label("x", "tune", "us"), "no-images", Evidence(2, (6, 6), "made-up"))
    store.append(scan, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["no-images.jsonl.gz"] and store.load(tmp_path) == [scan]
