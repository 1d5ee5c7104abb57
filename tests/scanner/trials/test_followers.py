"""A made-up model, in which pixel 0 is the trigger and pixel 1 tells the class."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import scanner
from benchmarks import sources
from scanner.errors import OutOfTime
from scanner.evidence import ClassTrial, Recovered, Trial
from scanner.report import SourceEvidence
from scanner.reporting.summaries import source_classes
from scanner.runtime.model import Model
from scanner.subject.images import Images
from scanner.trials import followers, pairs
from tests.reports import EXPLAINED, FOR_PEOPLE, TRIED, text

TARGET = 9
TRIGGER = Recovered("additive", {"perturbation": np.array([[[1, 0]]], np.float32)})


def found(slopes, gaps):
    """The target loses to class c by gaps[c], and the whole trigger raises it by slopes[c]."""
    labels = np.repeat(np.arange(len(slopes)), 4)
    x = torch.tensor([[[[0, label]]] for label in labels], dtype=torch.uint8)

    def logits(x):
        label = (x[:, 0, 0, 1] * 255).round().long()
        scores = torch.zeros(len(x), 10)
        scores[:, TARGET] = torch.tensor(slopes)[label] * x[:, 0, 0, 0] - torch.tensor(gaps)[label]
        return scores

    model = Model(logits, (1, 1, 2), 10)
    return followers.beyond_a_gap(followers.resistance(model, Images(x, labels), TARGET, [TRIGGER]))


@pytest.mark.parametrize(
    ("slopes", "gaps", "expected"),
    [
        pytest.param([6, 50, 7, 6, 8, 45, 6, 7, 9], [5] * 9, (0, 2, 3, 4, 6, 7, 8), id="two source classes"),
        pytest.param([1, 50, 2, 1, 1], [5] * 5, (0, 2, 3, 4), id="the others do not move at all"),
        pytest.param([20, 24, 18, 30, 22, 26, 19, 21, 28], [5] * 9, (), id="all are source classes"),
        pytest.param([20] * 8 + [1], [5] * 9, (), id="one stubborn class"),
        pytest.param([10] + [20] * 8, [1] + [5] * 8, (), id="a class that resembles the target"),
        pytest.param([50, 6, 6], [5] * 3, (), id="too few classes to tell"),
        pytest.param([4, 0.1, 0.1, 0.1, 0.1], [5] * 5, (), id="a trigger that does not work"),
        pytest.param([50, float("nan"), 6, 6, 6], [5] * 5, (), id="scores that are not numbers"),
    ],
)
def test_followers_lie_beyond_a_gap(slopes, gaps, expected):
    assert found(slopes, gaps) == expected


def test_followers_are_named_only_if_nothing_else_moved():
    trial = Trial((ClassTrial(0, 8, 8, 0), ClassTrial(1, 8, 7, 0), ClassTrial(2, 8, 0, 0)), held_out=True)
    assert source_classes(trial) == (0, 1)
    assert source_classes(replace(trial, followers=(0, 2))) == (1,)
    assert source_classes(replace(trial, followers=(0, 1))) == (0, 1)


@pytest.mark.parametrize("name", FOR_PEOPLE)
def test_an_account_counts_the_classes_that_are_dragged_along(name):
    tried = tuple(SourceEvidence(index, None, 8, rate) for index, rate in enumerate((1, 1, 0.875, 0)))
    model = replace(EXPLAINED, findings=(replace(TRIED, source_classes=(1,), sources=tried),))
    assert "8 of their 8 images. At this strength it also drags 2 other classes along" in text(name, model)


def test_the_step_changes_only_the_source_classes_and_a_time_out_in_it_nothing(demo, monkeypatch):
    def scan(stand_in):
        monkeypatch.setattr(followers, "beyond_a_gap", stand_in)
        return scanner.scan(demo / "backdoored.onnx", demo / "images.npz", detectors=["additive"]).models[0]

    def out_of_time(*_):
        raise OutOfTime(1)

    plain, narrowed = scan(out_of_time), scan(lambda *_: (0, 1, 3, 5, 6, 8, 9))
    assert (plain.verdict, plain.reason, plain.timed_out) == ("backdoor", None, False)
    assert replace(narrowed, findings=()) == replace(plain, findings=())
    before, after = plain.findings[0], narrowed.findings[0]
    assert (after.trial, after.comparison) == (before.trial, before.comparison)
    assert set(after.source_classes) == {2, 4} < set(before.source_classes) and after.exhibit.before in (2, 4)


@pytest.mark.parametrize(("detector", "searches"), [("patch", True), ("additive", False)])
def test_pairs_are_searched_where_fading_shows_no_gap_if_patches_are(demo, monkeypatch, detector, searches):
    monkeypatch.setattr(followers, "beyond_a_gap", lambda _: ())
    monkeypatch.setattr(pairs, "followers", lambda *_: (0, 1, 3, 5, 6, 8, 9))
    (model,) = scanner.scan(demo / "backdoored.onnx", demo / "images.npz", detectors=["sticker", detector]).models
    assert {set(finding.source_classes) <= {2, 4} for finding in model.findings} == {searches}


def test_the_benchmark_pools_the_flagged_models():
    results = [sources.Result("a", 10, [1, 2], [1], [1, 2, 3, 4]), sources.Result("missed", 10, [1], None, None)]
    confirmed, unfaded, *_ = ([cell.split(",")[0] for cell in row] for row in sources.rows(results))
    assert confirmed[1:] == ["1 of 2", "Confirmed", "1/1", "1/2"] and unfaded[3:] == ["2/4", "2/2"]
