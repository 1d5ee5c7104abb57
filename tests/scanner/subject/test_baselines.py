import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper

import scanner
from converters.files import open_model
from converters.reference import Parity, Reference
from scanner.cli import outputs, scanning
from scanner.errors import InputError
from scanner.formats import FORMATS
from scanner.report import BaselineComparison, Report
from scanner.run import cache, cluster, config, opening
from scanner.run.job import Job, run_job
from scanner.runtime.clock import Clock
from scanner.settings import Settings
from scanner.subject.preparation import prepare
from scanner.subject.sources import gather
from tests import checkpoints, models, reports

CHEAP = {"preprocess": "0-1", "per_class": 2, "detectors": ("graph",)}


def settings_for(demo, *baselines):
    return Settings(images=str(demo / "images.npz"), baselines=tuple(map(str, baselines)), **CHEAP)


def prepared(demo, *baselines):
    job = Job("m", str(demo / "backdoored.onnx"), settings_for(demo, *baselines))
    sources = gather(open_model(Path(job.path)), job.settings)
    return prepare(
        replace(job.report("error", None), sha256=sources.model.sha256), sources, job.settings, Clock(), 0, lambda *_: 0
    )


def mixed(demo, matrix):
    """The clean model, with its scores multiplied by a matrix."""
    model = onnx.load(demo / "clean.onnx")
    model.graph.initializer.append(numpy_helper.from_array(np.float32(matrix), "mix"))
    model.graph.node.append(helper.make_node("MatMul", [model.graph.output[0].name, "mix"], ["mixed"]))
    model.graph.output[0].CopyFrom(helper.make_tensor_value_info("mixed", 1, ["N", matrix.shape[1]]))
    return model


def test_a_baseline_takes_the_subjects_pixels_and_gives_its_own_logits(demo):
    ready = prepared(demo, demo / "clean.onnx")
    (baseline,) = ready.subject.baselines
    x = ready.subject.fit.pixels()
    theirs = torch.from_numpy(models.run(demo / "clean.onnx", x))
    assert torch.allclose(baseline.model.logits(x), theirs, atol=1e-3)
    assert baseline.model.clock is ready.subject.model.clock
    assert ready.report.baseline_sha256 == (open_model(demo / "clean.onnx").sha256,)


def test_a_fine_tuned_baseline_comes_first_and_one_with_a_new_layer_is_no_kin(demo, tmp_path):
    rng = np.random.default_rng(0)
    model = onnx.load(demo / "backdoored.onnx")
    for tensor in model.graph.initializer:
        if len(tensor.dims) > 1:
            weight = numpy_helper.to_array(tensor)
            moved = weight + 0.05 * weight.std() * rng.standard_normal(weight.shape)
            tensor.CopyFrom(numpy_helper.from_array(moved.astype(weight.dtype), tensor.name))
    onnx.save(model, tmp_path / "tuned.onnx")
    onnx.save(mixed(demo, np.eye(10) + 0.01), tmp_path / "deeper.onnx")
    tuned, deeper = prepared(demo, tmp_path / "deeper.onnx", tmp_path / "tuned.onnx").subject.baselines
    assert tuned.kinship > 0.99 and tuned.update is not None
    assert deeper.kinship == 0 and deeper.update is None


def test_the_model_itself_and_a_second_copy_are_left_out(demo, tmp_path):
    copy = shutil.copy(demo / "clean.onnx", tmp_path)
    ready = prepared(demo, demo / "backdoored.onnx", demo / "clean.onnx", copy)
    assert len(ready.subject.baselines) == 1
    assert sum("the same file" in warning for warning in ready.report.warnings) == 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda demo: models.tiny(), "takes images of 3x8x8, and the model of 1x28x28"),
        (lambda demo: mixed(demo, np.eye(10)[:, :9]), "has 9 classes, and the model 10"),
        (lambda demo: mixed(demo, np.eye(10)[[0, 8, 2, 3, 4, 5, 6, 7, 1, 9]]), "another order.* 1 as 8, 8 as 1"),
        (lambda demo: mixed(demo, np.outer(np.ones(10), np.arange(10))), "agrees with the model on"),
        (lambda demo: onnx.ModelProto(ir_version=9), "not ONNX"),
    ],
)
def test_a_baseline_of_another_task_is_an_error_that_names_it(demo, build, message):
    (report,) = scanner.scan(demo / "backdoored.onnx", demo / "images.npz", baselines=build(demo), **CHEAP).models
    assert report.verdict == "error" and report.settings["baselines"] == ["<ModelProto 1>"]
    assert re.match(f"baseline <ModelProto 1>: .*{message}", report.reason)


def test_a_baseline_must_pass_parity(demo, monkeypatch):
    results = iter([Parity(0, 1), Parity(2, 1)])
    monkeypatch.setattr(Reference, "parity", lambda *_: next(results))
    failure = prepared(demo, demo / "clean.onnx").failure
    assert isinstance(failure, InputError) and "clean.onnx: the converted model disagrees" in str(failure)


def test_a_checkpoint_is_exported_and_known_by_its_own_digest(demo, tmp_path):
    checkpoints.save_timm(tmp_path)
    report = run_job(Job("m", str(demo / "clean.onnx"), settings_for(demo, tmp_path)))
    assert f"baseline {tmp_path}: it takes images of 3x32x32" in report.reason
    assert report.baseline_sha256 == (opening.open_original(tmp_path).sha256,)


def test_a_baseline_needs_images(demo):
    (report,) = scanner.scan(demo / "backdoored.onnx", baselines=[demo / "clean.onnx"]).models
    assert report.verdict == "error" and "--baseline needs images" in report.reason


def test_the_cache_key_has_its_content_and_a_change_is_an_error(demo, tmp_path):
    copy = shutil.copy(demo / "clean.onnx", tmp_path)
    model = open_model(demo / "backdoored.onnx")

    def key(*baselines):
        settings = settings_for(demo, *baselines)
        return cache.entry(tmp_path, reports.CLEAN, gather(model, settings), settings)

    assert key() != key(copy) == key(demo / "clean.onnx")
    sources = gather(model, settings_for(demo, copy))
    shutil.copy(demo / "backdoored.onnx", copy)
    assert key(copy) != key(demo / "clean.onnx")
    with pytest.raises(InputError, match=r"baseline .* changed during the scan"):
        sources.check_unchanged()


def test_its_path_holds_from_a_config_on_a_cluster_and_against_an_output(demo, tmp_path):
    (tmp_path / "lred.toml").write_text("baselines = ['a.bin']\n[[models]]\npattern = 'x.onnx'\nbaselines = ['b']")
    known = config.load(tmp_path / "lred.toml")
    assert known.settings("x.onnx", {}).baselines == (str(tmp_path / "b"),)
    plan = scanning.plan([str(demo / "clean.onnx")], {}, known, None)
    with pytest.raises(InputError, match="would overwrite"):
        outputs.plan([], [tmp_path / "a.bin"], None, plan.inputs())
    sent = cluster._anchored(Job("m", "m", Settings(baselines=("old.onnx",))))
    assert sent.settings.baselines == (str(Path("old.onnx").absolute()),)


@pytest.mark.parametrize("name", reports.FOR_PEOPLE)
def test_every_format_says_what_is_new_and_what_is_inherited(name):
    new = replace(reports.TRIED, baseline=BaselineComparison(2, inherited=False))
    old = replace(reports.TRIED, baseline=BaselineComparison(51, inherited=True))
    weaker = replace(reports.EXPLAINED.findings[0], baseline=new.baseline)
    for findings, line in (
        ((new,), "New: it moves 2 of 72 images on the baseline"),
        ((old,), "Inherited: it moves 51 of 72 images on the baseline"),
        ((old, weaker), "New: the trigger that additive found moves 2 of 72"),
    ):
        model = replace(reports.EXPLAINED, findings=findings)
        assert line in reports.text(name, model)
    data = json.loads(FORMATS["json"].render(Report((model,))))
    assert data["models"][0]["findings"][0]["baseline"] == {"with_trigger": 51, "inherited": True}
