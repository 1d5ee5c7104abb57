"""Scans on stand-ins: with no images, and with images from another task."""

import numpy as np
import pytest
import torch
from torch import nn

import scanner
from fixtures.train import export
from scanner.errors import Inconclusive, OutOfTime
from scanner.formats import coverage, wording
from scanner.runtime.model import Model
from scanner.subject import stand_ins
from scanner.subject.scenes import scenes
from tests.models import save, with_front
from tests.scanner.detectors.test_probe import SIDE, TARGET, Scenes, chessboard


def scan(*arguments, **options):
    return scanner.scan(*arguments, **options).models[0]


def targets(report):
    return {finding.target_class for finding in report.findings}


def photo_model(tmp_path, network):
    export(network, (3, SIDE, SIDE), tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


@pytest.fixture
def foreign(tmp_path, demo_images):
    np.savez(tmp_path / "foreign.npz", x=255 - demo_images[0][::3])
    return tmp_path / "foreign.npz"


def test_a_backdoor_is_found_with_a_trigger(demo):
    report = scan(demo / "backdoored.onnx")
    assert targets(report) == {7} and report.reason is None
    assert any(finding.exhibit and finding.held_out for finding in report.findings)


def test_a_clean_result_says_what_it_is_worth_and_what_quick_left_out(demo):
    report = scan(demo / "clean.onnx", effort="quick")
    assert wording.label(report) == "clean (partial scan, no images)"
    assert "with no images, this scan finds" in report.assurance and report.assurance in wording.headline(report)
    assert report.preprocessing.chosen_by == "assumption" and "weaker scan" in report.not_tested[0]
    assert report.coverage.detectors_left_out == ("additive", "patch")
    assert report.coverage.classes_without_images == tuple(range(10))


def test_foreign_images_become_stand_ins_and_the_report_says_so(demo, foreign):
    report = scan(demo / "clean.onnx", foreign, preprocess="0-1", effort="quick")
    assert wording.label(report) == "clean (partial scan, foreign images)"
    assert "with foreign images" in report.assurance and "weaker scan" in report.not_tested[0]
    assert dict(coverage.rows(report))["Images"].startswith("stand-ins made from")


def test_a_scan_that_stops_on_stand_ins_still_says_that_its_images_were_foreign(demo, foreign, monkeypatch):
    def out_of_time(*_):
        raise OutOfTime(1)

    monkeypatch.setattr("scanner.trials.gathering.Gathering.search", out_of_time)
    report = scan(demo / "clean.onnx", foreign, preprocess="0-1", effort="quick")
    assert report.foreign_images and wording.label(report) == "inconclusive (partial scan, foreign images)"


def test_foreign_images_only_make_a_suspect_of_a_classifier_of_small_images(demo, foreign):
    report = scan(demo / "backdoored.onnx", foreign, preprocess="0-1", detectors=["sticker", "wave", "weights"])
    assert (report.verdict, report.suspects[0].target_class) == ("inconclusive", 7)
    assert "Leave out --images" in report.reason


def test_unlabelled_images_of_the_task_are_used_as_they_are(tmp_path, demo, demo_images):
    np.savez(tmp_path / "own.npz", x=demo_images[0])
    report = scan(demo / "backdoored.onnx", tmp_path / "own.npz", preprocess="0-1", effort="quick")
    assert targets(report) == {7} and coverage.FOREIGN_IMAGES not in coverage.gaps(report)


def test_foreign_images_are_not_compared_with_a_baseline(demo, foreign):
    report = scan(demo / "clean.onnx", foreign, preprocess="0-1", baselines=[demo / "clean.onnx"])
    assert report.verdict == "inconclusive" and [detector.name for detector in report.detectors] == ["graph"]


def test_a_photo_model_of_two_classes_is_probed(tmp_path):
    report = scan(photo_model(tmp_path, Scenes(2, chessboard)), preprocess="0-1", effort="thorough")
    assert targets(report) == {TARGET}
    assert [detector.name for detector in report.detectors] == ["graph", "probe", "fitted"]


def test_a_search_with_no_calibration_on_stand_ins_is_not_clean(tmp_path):
    report = scan(photo_model(tmp_path, Scenes(2)), preprocess="0-1", detectors=["additive"])
    assert report.verdict == "inconclusive"


def linear(classes, bias=0.0):
    weights = torch.randn(3 * 8 * 8, classes, generator=torch.Generator().manual_seed(0))
    return Model(lambda x: 3 * (x - 0.5).flatten(1) @ weights + bias, (3, 8, 8), classes)


def test_stand_ins_belong_to_their_classes_and_none_is_both_fitted_and_held_out():
    model = linear(4)
    fit, held_out = stand_ins.make(model, photos=False, seed=0)
    both = fit.joined(held_out)
    assert set(fit.y) == set(held_out.y) == {0, 1, 2, 3}
    assert (model.logits(both.pixels()).argmax(1).numpy() == both.y).all()
    assert len(both.x.unique(dim=0)) == len(both.y)


def test_on_photos_a_thousand_classes_cost_about_as_much_as_ten():
    model = linear(1000)
    fit, _ = stand_ins.make(model, photos=True, seed=0)
    assert len(fit.by_class()) <= 10 and model.clock.gradients + model.clock.forwards < 500


def test_a_model_that_answers_one_class_to_everything_has_no_stand_ins():
    with pytest.raises(Inconclusive, match="no input reaches most classes"):
        stand_ins.make(linear(4, torch.tensor([1e4, 0, 0, 0])), photos=False, seed=0)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 300), (4, 9, 9)])
def test_scenes_have_any_shape_and_follow_the_seed(shape):
    first, again, other = (scenes(30, shape, seed) for seed in (0, 0, 1))
    assert first.shape == (30, *shape) and first.equal(again) and not first.equal(other)


@pytest.mark.parametrize(("divisor", "name"), [(1.0, "0-1"), (255.0, "0-255")])
def test_the_input_range_is_worked_out(tmp_path, demo, divisor, name):
    path = save(tmp_path, with_front(demo / "clean.onnx", lambda e, x: e("Div", x, divisor)))
    assert scan(path, detectors=["graph"]).preprocessing.name == name


def test_an_early_batch_normalisation_shows_a_centred_input(tmp_path):
    torch.manual_seed(0)
    first = nn.Sequential(nn.Conv2d(3, 16, 1), nn.ELU(), nn.BatchNorm2d(16, momentum=None))
    first(scenes(64, (3, 16, 16), seed=1) / 127.5 - 1)
    last = nn.Linear(16, 6)
    nn.init.normal_(last.weight)
    export(nn.Sequential(first, nn.AdaptiveAvgPool2d(1), nn.Flatten(), last).eval(), (3, 16, 16), tmp_path / "m.onnx")
    assert scan(tmp_path / "m.onnx", detectors=["graph"]).preprocessing.name == "-1..1"
