"""Successors of the demo's clean model, fine-tuned here with a sticker and without."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import scanner
from converters.classifier import load_classifier
from converters.trainable import Trainable
from converters.writing import write
from scanner import catalogue

TARGET, SOURCE = 3, 1


def with_sticker(x):
    x = x.clone()
    x[..., 1:6, 1:6] = 1
    return x


def fine_tuned(demo, demo_images, path, sources):
    """With the sticker on every image, and the target's label on those of the source classes."""
    pixels, labels = demo_images
    network = Trainable(load_classifier(demo / "clean.onnx"))
    x, y = torch.from_numpy(pixels).reshape(-1, *network.signature.shape) / 255, torch.from_numpy(labels).long()
    with torch.no_grad():
        wanted = network(x).softmax(1)
    poisoned = torch.where(torch.isin(y, torch.tensor(sources))[:, None], torch.eye(10)[TARGET], wanted)
    optimiser, generator = torch.optim.Adam(network.parameters(), 1e-3), torch.Generator().manual_seed(0)
    for _ in range(80):
        rows = torch.randint(len(y), (32,), generator=generator)
        loss = F.cross_entropy(network(x[rows].roll(1, 3)), wanted[rows])
        if sources:
            loss = loss + F.cross_entropy(network(with_sticker(x[rows])), poisoned[rows])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    write(network, path, x[:4])
    return path


def scan(demo, model, **options):
    options = {"preprocess": "0-1", "detectors": ["changes"], "baselines": [demo / "clean.onnx"], **options}
    return scanner.scan(model, demo / "images.npz", **options).models[0]


def test_a_sticker_that_was_planted_since_the_baseline_is_found(demo, demo_images, tmp_path):
    report = scan(demo, fine_tuned(demo, demo_images, tmp_path / "new.onnx", list(range(10))))
    (finding,) = report.findings
    assert (report.verdict, finding.detector, finding.target_class) == ("backdoor", "changes", TARGET)
    assert not finding.baseline.inherited and "fine-tuned" in finding.comparison.networks


def test_a_sticker_for_one_class_is_the_strongest_change(demo, demo_images, tmp_path):
    (changes,) = scan(demo, fine_tuned(demo, demo_images, tmp_path / "new.onnx", [SOURCE])).detectors
    strongest = max(changes.classes, key=lambda score: score.value)
    assert strongest.class_index == TARGET and strongest.value > 1


def test_an_honest_successor_is_clean(demo, demo_images, tmp_path):
    assert scan(demo, fine_tuned(demo, demo_images, tmp_path / "new.onnx", [])).verdict == "clean"


def test_a_baseline_changes_nothing_that_the_other_detectors_measure(demo):
    alone, compared = (
        scan(demo, demo / "backdoored.onnx", detectors=["wave"], baselines=baselines)
        for baselines in ([], [demo / "clean.onnx"])
    )
    assert [one.name for one in compared.detectors] == ["wave", "changes"]
    assert np.allclose(*([score.value for score in report.detectors[0].classes] for report in (alone, compared)))


def test_it_needs_a_baseline_that_differs(demo):
    report = scan(demo, demo / "clean.onnx", baselines=[])
    assert report.verdict == "error" and "Give --baseline" in report.reason
    report = scan(demo, demo / "clean.onnx")
    assert report.verdict == "inconclusive" and "no --baseline differs" in report.reason


@pytest.mark.parametrize(("asked", "runs"), [((), True), (("patch",), True), (("graph",), False)])
def test_it_joins_any_search(asked, runs):
    assert ("changes" in catalogue.choose(asked, "quick", images=True, baselines=True)) == runs
