import os
import shutil
from dataclasses import replace

import pytest

from scanner import pipeline
from scanner.run.job import Job, run_job
from scanner.settings import Settings


@pytest.fixture
def scans(monkeypatch):
    """The jobs that were really scanned."""
    seen, real = [], pipeline.run
    monkeypatch.setattr(pipeline, "run", lambda base, *rest: seen.append(base.path) or real(base, *rest))
    return seen


def test_the_cache_goes_by_content(tmp_path, demo, image_tree, scans):
    tree, model = image_tree(list("0123456789")), shutil.copy(demo / "clean.onnx", tmp_path / "m.onnx")
    job = Job("first", str(model), Settings(str(tree), detectors=("graph",), preprocess="0-1"), str(tmp_path / "cache"))
    first = run_job(job)
    copy = run_job(replace(job, name="copy", path=str(demo / "clean.onnx")))
    assert copy == replace(first, path="copy", files=(replace(first.files[0], name="clean.onnx"),))
    run_job(replace(job, name="seed", settings=replace(job.settings, seed=1)))
    shutil.copy(tree / "0" / "0.png", tree / "0" / "1.png")
    run_job(replace(job, name="images"))
    (tmp_path / "config.json").write_text("{}")
    run_job(replace(job, name="config"))
    shutil.copy(demo / "backdoored.onnx", model)
    run_job(replace(job, name="model"))
    for entry in (tmp_path / "cache").iterdir():
        entry.write_text("[{")
    assert run_job(replace(job, name="damaged")).verdict == "clean"
    assert scans == ["first", "seed", "images", "config", "model", "damaged"]


@pytest.mark.parametrize(
    ("settings", "verdict"), [(Settings(timeout=1e-9), "inconclusive"), (Settings(scores="no"), "error")]
)
def test_errors_and_time_outs_are_not_cached(tmp_path, demo, settings, verdict):
    assert run_job(Job("m", str(demo / "clean.onnx"), settings, str(tmp_path))).verdict == verdict
    assert not os.listdir(tmp_path)


def test_an_unwritable_cache_costs_only_a_warning(tmp_path, demo):
    (tmp_path / "file").touch()
    report = run_job(
        Job("m", str(demo / "clean.onnx"), Settings(detectors=("graph",)), str(tmp_path / "file" / "cache"))
    )
    assert report.verdict == "clean" and "not cached" in report.warnings[-1]
