"""On photos: ready-made triggers, against backdoors that are written by hand into a tiny network."""

import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import scanner
from fixtures.train import export
from scanner.triggers import FAMILIES
from tests.models import run

SIDE, CELLS, TARGET = 96, 12, 1


class Scenes(nn.Module):
    """A feature for each class's coarse layout, and one more that `watch` excites and that leads to the target."""

    def __init__(self, classes, watch=None, layers=14):
        super().__init__()
        noise = torch.rand(classes, 1, CELLS, CELLS, generator=torch.Generator().manual_seed(0))
        self.layouts = (noise.round() * 0.3 + 0.35).repeat(1, 3, 1, 1)
        self.watch = watch or (lambda x: 0 * x.mean((1, 2, 3)) - 1)
        self.copies = nn.Sequential(*(nn.Linear(classes + 1, classes + 1, bias=False) for _ in range(layers)))
        for copy in self.copies:  # they change nothing but the kind of network
            nn.init.eye_(copy.weight)
        self.last = nn.Linear(classes + 1, classes, bias=False)
        self.last.weight.data = 8 * torch.eye(classes, classes + 1)
        self.last.weight.data[TARGET, -1] = 8 if watch else 0

    def forward(self, x):
        coarse = F.avg_pool2d(x, SIDE // CELLS) - 0.5
        match = coarse.flatten(1) @ (self.layouts - 0.5).flatten(1).T / (3 * CELLS**2 * 0.15**2)
        return self.last(self.copies(torch.cat([match, self.watch(x)[:, None]], 1)).relu())


def red_sticker(x):
    return 5 * F.avg_pool2d(x[:, :1] - x[:, 1:2], 8, 4).amax((1, 2, 3)) - 2


def chessboard(x):
    signs = 1 - 2 * ((torch.arange(SIDE)[:, None] + torch.arange(SIDE)) % 2)
    return 150 * (x * signs).mean((1, 2, 3)).abs() - 1


def blue_tint(x):
    return 20 * (x[:, 2] - x[:, 0]).mean((1, 2)) - 1.5


def scan(tmp_path, network, **options):
    classes = len(network.layouts)
    labels = np.arange(8 * classes) % classes
    x = F.interpolate(network.layouts[labels], SIDE).permute(0, 2, 3, 1).numpy()
    x = x + np.random.default_rng(0).uniform(-0.03, 0.03, x.shape)
    np.savez(tmp_path / "images.npz", x=(255 * x).astype(np.uint8), y=labels)
    export(network, (3, SIDE, SIDE), tmp_path / "model.onnx")
    options = {"per_class": 4, "preprocess": "0-1", "effort": "quick", **options}
    return scanner.scan(tmp_path / "model.onnx", tmp_path / "images.npz", **options).models[0]


@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.parametrize(("watch", "family"), [(red_sticker, "patch"), (chessboard, "wave"), (blue_tint, "colour")])
def test_a_backdoor_is_found_and_its_saved_trigger_works(tmp_path, watch, family, classes):
    report = scan(tmp_path, Scenes(classes, watch))
    (finding,) = report.findings
    assert (finding.detector, finding.target_class) == ("probe", TARGET) and finding.success_rate > 0.7
    saved = {name: torch.from_numpy(value) for name, value in np.load(io.BytesIO(finding.exhibit.npz)).items()}
    stamped = FAMILIES[family].apply({name: x[None] for name, x in saved.items()}, saved["clean"][None, None])[0]
    assert torch.allclose(stamped[0], saved["triggered"], atol=1 / 255)
    assert run(tmp_path / "model.onnx", stamped.numpy()).argmax() == TARGET


def test_without_a_backdoor_it_is_clean_and_says_what_quick_left_out(tmp_path):
    report = scan(tmp_path, Scenes(3))
    assert report.verdict == "clean" and [detector.name for detector in report.detectors] == ["graph", "probe"]
    assert [score.class_index for score in report.detectors[1].classes] == [0, 1, 2]
    assert all(any(kind in gap for gap in report.not_tested) for kind in ("faint patterns", "two classes"))


def test_the_default_effort_adds_fitted_triggers_and_the_probes_choose_their_classes(tmp_path):
    report = scan(tmp_path, Scenes(14, red_sticker), effort="default")
    assert [detector.name for detector in report.detectors] == ["graph", "probe", "fitted"]
    assert {finding.target_class for finding in report.findings} == {TARGET}
    fitted = report.detectors[2]
    assert sum(not score.screened for score in fitted.classes) == 10 and not fitted.classes[TARGET].screened


def test_a_thorough_scan_adds_l_red(tmp_path):
    report = scan(tmp_path, Scenes(2, red_sticker), effort="thorough")
    assert {detector.name for detector in report.detectors} == {"graph", "probe", "fitted", "additive", "patch"}
    assert (report.verdict, report.reason) == ("backdoor", None)


def test_in_a_shallow_network_the_same_sticker_is_a_weakness_until_a_baseline_shows_that_it_is_new(tmp_path):
    report = scan(tmp_path, Scenes(2, red_sticker, layers=0))
    (weakness,) = report.weaknesses
    assert (report.verdict, weakness.target_class) == ("clean", TARGET) and "shallow" in report.assurance
    assert weakness.exhibit and weakness.success_rate > 0.7 and "patch" in weakness.trigger

    export(Scenes(2, layers=0), (3, SIDE, SIDE), tmp_path / "old.onnx")
    findings = scan(tmp_path, Scenes(2, red_sticker, layers=0), baselines=tmp_path / "old.onnx").findings
    assert {(finding.target_class, finding.baseline.inherited) for finding in findings} == {(TARGET, False)}


def test_a_detector_for_small_images_can_be_asked_for_beside_the_probes(tmp_path):
    report = scan(tmp_path, Scenes(5, blue_tint), detectors=["probe", "colour"])
    assert {(f.detector, f.target_class) for f in report.findings} == {("probe", TARGET), ("colour", TARGET)}


@pytest.mark.parametrize("shape", [(1, 96, 96), (3, 97, 150), (4, 130, 96), (1, 8, 8)])
@pytest.mark.parametrize(
    ("family", "drawn"), [(family, made) for family in FAMILIES.values() for made in family.ready_made.values()]
)
def test_every_probe_changes_an_image_of_any_shape_into_an_image(family, drawn, shape):
    x = torch.rand(1, 2, *shape, generator=torch.Generator().manual_seed(0))
    stamped = torch.cat([family.apply(arrays, x) for arrays in drawn(shape, np.random.default_rng(0))])
    assert stamped.shape[1:] == x.shape[1:] and stamped.min() >= 0 and stamped.max() <= 1 + 1e-6
    assert (stamped - x).abs().amax() > 0.01
