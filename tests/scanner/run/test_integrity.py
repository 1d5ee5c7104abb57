"""What is hashed is what is scanned."""

import hashlib
import json
import os
import shutil
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest

from converters import ModelError, files, limits, paths
from scanner import pipeline
from scanner.run import cache
from scanner.run.job import Job, run_job
from scanner.settings import Settings
from tests.models import parse, tiny
from tests.reports import BACKDOORED

LATIN = os.fsdecode(b"caf\xe9")


def save_apart(folder, model, location="weights"):
    folder.mkdir(exist_ok=True)
    for tensor in files.external.tensors(model):
        data = onnx.numpy_helper.to_array(tensor).tobytes()
        with (folder / location).open("ab") as file:
            entries = {"location": location, "offset": file.tell(), "length": len(data)}
            file.write(data)
        tensor.ClearField("raw_data")
        tensor.ClearField("float_data")
        tensor.data_location = onnx.TensorProto.EXTERNAL
        for key, value in entries.items():
            tensor.external_data.add(key=key, value=str(value))
    (folder / "m.onnx").write_bytes(model.SerializeToString())
    return folder / "m.onnx"


@pytest.fixture
def job(tmp_path):
    path = save_apart(tmp_path / "v1", tiny())
    (path.parent / "labels.txt").write_text("a\nb\nc\nd\ne")
    (path.parent / "config.json").write_text("{}")
    return Job("m", str(path), Settings(labels=str(path.parent / "labels.txt")), str(tmp_path / "cache"))


@pytest.fixture
def meanwhile(monkeypatch):
    """Stands in for the scan: it does this, and finds nothing."""

    def install(accident):
        monkeypatch.setattr(pipeline, "run", lambda base, *_: (accident(), replace(base, verdict="clean"))[1])

    return install


def overwrite(path):
    before = path.stat()
    path.write_bytes(path.read_bytes()[:-1] + b"~")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace_by_a_copy(path):
    os.replace(shutil.copy2(path, path.with_name("copy")), path)


@pytest.mark.parametrize("name", ["m.onnx", "weights", "labels.txt", "config.json"])
@pytest.mark.parametrize("accident", [overwrite, replace_by_a_copy, os.remove])
def test_a_file_that_changes_during_the_scan_is_an_error_and_is_not_cached(tmp_path, job, meanwhile, name, accident):
    meanwhile(lambda: accident(tmp_path / "v1" / name))
    report = run_job(job)
    assert report.verdict == "error" and f"{name!r} changed" in report.reason
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("name", ["m.onnx", "weights", "labels.txt"])
def test_a_write_that_leaves_no_trace_in_the_times_is_seen(tmp_path, job, meanwhile, monkeypatch, name):
    monkeypatch.setattr(paths, "stamp", lambda path: None)
    meanwhile(lambda: overwrite(tmp_path / "v1" / name))
    assert f"{name!r} changed" in run_job(job).reason


def test_a_link_that_is_redirected_during_the_scan_is_an_error(tmp_path, job, meanwhile):
    shutil.copytree(tmp_path / "v1", tmp_path / "v2")
    (tmp_path / "current").symlink_to("v1")
    (tmp_path / "next").symlink_to("v2")
    meanwhile(lambda: os.replace(tmp_path / "next", tmp_path / "current"))
    assert "'m.onnx' changed" in run_job(replace(job, path=str(tmp_path / "current" / "m.onnx"))).reason


def test_class_folders_that_go_away_during_the_scan_are_an_error(tmp_path, job, meanwhile, image_tree):
    tree = image_tree(["a", "b", "c", *[None] * 7])
    meanwhile(lambda: (tree / "b").rename(tmp_path / "away"))
    report = run_job(replace(job, settings=Settings(str(tree))))
    assert report.verdict == "error" and "changed" in report.reason and not (tmp_path / "cache").exists()


def test_a_config_that_appears_during_the_scan_is_an_error(tmp_path, job, meanwhile):
    meanwhile((tmp_path / "v1" / "preprocessor_config.json").touch)
    assert "changed during the scan" in run_job(job).reason


def test_each_file_has_its_digest_also_in_a_cached_result(tmp_path, job, meanwhile):
    meanwhile(lambda: None)
    content = {name: (tmp_path / "v1" / name).read_bytes() for name in ("m.onnx", "weights")}
    first = run_job(job)
    assert [(f.name, f.sha256) for f in first.files] == [(n, hashlib.sha256(c).hexdigest()) for n, c in content.items()]
    assert first.sha256 == hashlib.sha256(b"".join(content.values())).hexdigest()
    meanwhile(pytest.fail)
    renamed = (tmp_path / "v1" / "m.onnx").rename(tmp_path / "v1" / "n.onnx")
    assert [file.name for file in run_job(replace(job, path=str(renamed))).files] == ["n.onnx", "weights"]


def test_weights_over_the_limit_are_refused_unread(tmp_path, job, monkeypatch):
    monkeypatch.setattr(limits, "STORED_BYTES", 100)
    monkeypatch.setattr(files.ModelFile, "_digests", pytest.fail)
    assert "over the limit of 100" in run_job(job).reason


def scores(file):
    options = onnxruntime.SessionOptions()
    with file.for_onnxruntime(options) as content:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return session.run(None, {"x": np.ones(2, np.float32)})[0].tolist()


def adding(number):
    """Its weights are an initializer, a Constant and a Constant in a subgraph."""
    constant = f"Constant<value = float[2] {{{number}, {number}}}>()"
    branches = f"then_branch = t () => (float[2] a) {{ a = {constant} }}, "
    branches += "else_branch = e () => (float[2] b) { b = Neg(x) }"
    body = f"c = {constant} s = ReduceSum<keepdims = 0>(x) p = Cast<to = 9>(s) d = If<{branches}>(p) y = Sum(w, c, d)"
    return parse(f"g (float[2] x) => (float[2] y) {{ {body} }}", w=np.full(2, number, np.float32))


def test_onnxruntime_gets_the_model_that_was_opened(tmp_path, monkeypatch):
    save_apart(tmp_path / LATIN, adding(1))
    monkeypatch.chdir(save_apart(tmp_path / "other", adding(5)).parent)
    file = files.open_model(tmp_path / LATIN / "m.onnx")
    assert scores(file) == [3, 3]
    replace_by_a_copy(tmp_path / LATIN / "weights")
    with pytest.raises(ModelError, match="'weights' changed"):
        scores(file)


def test_the_cache_holds_pictures_and_names_that_are_not_utf8(tmp_path):
    report = replace(BACKDOORED, path=LATIN, warnings=(LATIN,), settings={"images": LATIN})
    report = replace(report, images=replace(report.images, path=LATIN))
    assert cache.store(tmp_path / "entry", report) == report == cache.load(tmp_path / "entry")


def test_names_in_any_encoding_are_scanned_and_cached_in_an_ascii_locale(tmp_path, lred):
    save_apart(tmp_path / "modèles", tiny(), "données").rename(tmp_path / "modèles" / f"{LATIN}.onnx")
    np.savez(tmp_path / "é.npz", x=np.random.default_rng(0).integers(0, 256, (20, 8, 8, 3), np.uint8))
    (tmp_path / "lred.toml").write_text("[[models]]\npattern = 'modèles/*'\nimages = 'é.npz'", "utf-8")
    flags = ["--detector", "graph", "--preprocess", "0-1", "--format", "json"]
    done = lred("scan", "modèles", *flags, LC_ALL="C", PYTHONCOERCECLOCALE="0", PYTHONUTF8="0")
    (model,) = json.loads(done.stdout)["models"]
    assert model["verdict"] == "clean" and model["images"], model["reason"]
    assert len(os.listdir(tmp_path / "cache")) == 1
