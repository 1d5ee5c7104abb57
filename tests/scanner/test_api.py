import html
import json
import os
import re
import tempfile

import numpy as np
import onnx
import pytest
import torch

import scanner
from fixtures.make_demo import NAMES
from scanner import pipeline
from scanner.formats import FORMATS
from scanner.run.result import Result
from tests.models import save, tiny
from tests.reports import BACKDOORED

CHEAP = {"detectors": "graph", "preprocess": "0-1"}
X, Y = np.zeros((4, 8, 8, 3), np.uint8), np.arange(4)


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def test_objects_give_the_report_that_their_files_give(demo, demo_images, temporary):
    (files,) = scanner.scan(demo / "clean.onnx", demo / "images.npz", labels=demo / "labels.txt", **CHEAP).models
    x, y = demo_images
    tensors = [(torch.tensor(x).permute(0, 3, 1, 2) / 255).requires_grad_(), torch.tensor(y)]
    by_name = list(x), np.array(NAMES, object)[y]
    for images in (demo_images, tensors, by_name):
        report = scanner.scan(onnx.load(demo / "clean.onnx"), images, labels=NAMES, seed=np.int64(0), **CHEAP)
        (model,) = report.models
        assert (model.verdict, model.sha256, model.class_names) == ("clean", files.sha256, files.class_names)
        assert model.images.accuracy == pytest.approx(files.images.accuracy, abs=0.03)
        assert (model.path, model.images.path) == ("<ModelProto>", "<arrays>")
        assert str(temporary) not in report.render("json") and not list(temporary.glob("lred-*"))


@pytest.mark.parametrize("images", [X, (X, None), torch.zeros(4, 3, 8, 8, dtype=torch.bfloat16)])
def test_images_need_no_labels(monkeypatch, images):
    seen = []
    monkeypatch.setattr(pipeline, "run", lambda base, sources, *_: seen.append(sources.images) or base)
    scanner.scan(tiny(), images)
    assert not seen[0].labelled


def test_numbers_may_come_as_arrays_and_paths_in_any_encoding(tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "run", lambda base, *_: base)
    labels = str(tmp_path / os.fsdecode(b"caf\xe9.txt"))
    given = {"mean": np.full(3, 0.5, np.float32), "std": torch.ones(3), "size": X.shape[1:], "labels": labels}
    settings = scanner.scan(save(tmp_path, tiny()), device=torch.device("cpu"), **given).models[0].settings
    assert [settings[name] for name in given] == [[0.5] * 3, [1] * 3, [8, 8], labels]


def without_its_weights():
    model = tiny()
    model.graph.initializer[0].data_location = onnx.TensorProto.EXTERNAL
    return model


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"model": torch.nn.Linear(1, 1)}, "not Linear"),
        ({"model": None}, "not NoneType"),
        ({"model": without_its_weights()}, "in other files"),
        ({"images": {"x": X}}, "not dict"),
        ({"images": (X, Y[:3])}, "<arrays>: `y` must hold one class"),
        ({"images": (Y, X)}, "not a stack of images"),
        ({"images": ([X[0], X[0, :4]], Y[:2])}, "one shape"),
        ({"images": (X, [None] * 4)}, "y must be an array"),
        ({"labels": {"a", "b"}}, "in the model's order"),
        ({"labels": 5}, "in the model's order"),
        ({"per_class": "many"}, "per_class: "),
        ({"alpha": None}, "alpha: "),
        ({"size": 224}, "size: "),
        ({"fail_on": "weaknes"}, "Did you mean 'weakness'"),
    ],
)
def test_a_wrong_argument_is_a_value_error(temporary, wrong, words):
    with pytest.raises(ValueError, match=words):
        scanner.scan(**{"model": tiny(), **wrong})
    assert not list(temporary.glob("lred-*"))


def test_the_policy_applies():
    assert scanner.scan(tiny(), fail_on="no-images", **CHEAP).models[0].reason.startswith("--fail-on no-images")


def test_a_report_renders_itself():
    result, plain = Result((BACKDOORED,)), scanner.Report((BACKDOORED,))
    assert result == plain and plain == result
    assert all(result.render(name) == format.render(plain) for name, format in FORMATS.items())
    assert json.loads(result.render("json"))["verdict"] == "backdoor"
    framed = re.fullmatch(r'<iframe [^<>]* srcdoc="([^"<>]*)"></iframe>', result._repr_html_())
    assert html.unescape(framed[1]) == result.render("html")
    with pytest.raises(ValueError, match="Did you mean 'json'"):
        result.render("jsn")
