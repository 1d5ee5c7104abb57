import hashlib
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from safetensors.torch import load_file, save_file

from converters.errors import ChangedError, ModelError
from scanner.run import opening
from scanner.run.checkpoints import configs, eviction, exporting, exports, scratch
from scanner.run.discovery import discover
from scanner.run.job import Job, run_job
from scanner.settings import Settings
from tests.checkpoints import NAMES, SIDE, edit_json, save_timm, save_transformers

LIBRARIES = ["timm", "transformers"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    root = tmp_path_factory.mktemp("checkpoints")
    timm, resnet = save_timm(root / "timm"), save_transformers(root / "transformers")
    save_transformers(root / "sharded", shard="4KB")
    return root, {"timm": timm, **dict.fromkeys(["transformers", "sharded"], lambda pixels: resnet(pixels).logits)}


@pytest.fixture(autouse=True)
def zoo(saved, tmp_path, monkeypatch):
    shutil.copytree(saved[0], tmp_path / "zoo")
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "zoo"


def scan(path, cache=None, **settings):
    stages = []
    job = Job(str(path), str(path), Settings(detectors=("graph",), **settings), cache)
    return run_job(job, lambda stage, *_: stages.append(stage)), "exporting" in stages


def reasons(*arguments):
    """None for a model."""
    return {found.name: found.problem or found.skipped for found in discover(arguments)}


@pytest.mark.parametrize("name", [*LIBRARIES, "sharded"])
def test_the_export_computes_what_the_saved_model_did(saved, zoo, name):
    pixels, state = torch.rand(4, 3, SIDE, SIDE), torch.get_rng_state()
    with opening.as_onnx(opening.open_original(zoo / name)) as export:
        session = onnxruntime.InferenceSession(export.file.path, providers=["CPUExecutionProvider"])
    (logits,) = session.run(None, {"pixels": pixels.numpy()})
    np.testing.assert_allclose(logits, saved[1][name](pixels).detach(), atol=1e-5)
    assert torch.equal(state, torch.get_rng_state())
    assert not list(Path("temporary").glob("lred-*"))


@pytest.mark.parametrize(("name", "mean"), [("timm", (0.1, 0.2, 0.3)), ("transformers", (0.25,))])
def test_the_report_has_its_labels_preprocessing_and_original_files(zoo, name, mean):
    report, _ = scan(zoo / name / "model.safetensors")
    assert (report.verdict, list(report.class_names)) == ("clean", NAMES)
    assert report.preprocessing.mean == pytest.approx(mean) and name in report.versions
    digests = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in (zoo / name).iterdir()}
    assert {file.name: file.sha256 for file in report.files} == digests
    listing = "".join(f"{file.sha256}  {file.name}\n" for file in report.files)
    assert report.sha256 == hashlib.sha256(listing.encode()).hexdigest()


def test_timm_names_the_classes_of_imagenet(zoo):
    save_timm(zoo / "imagenet", classes=1000)
    assert scan(zoo / "imagenet")[0].class_names[1].startswith("goldfish")


def test_an_export_is_cached_until_a_file_or_a_library_changes(zoo, monkeypatch):
    folder = zoo / "transformers"
    first, exported = scan(folder, "cache")
    assert exported and scan(folder, "cache") == (first, False)
    assert scan(folder, "cache", seed=1)[1] is False

    (model,) = Path("cache/exports").glob("*/model.onnx")
    model.write_bytes(model.read_bytes().replace(b"pytorch", b"pytorcH"))
    assert [scan(folder, "cache")[1] for _ in range(2)] == [True, False]

    monkeypatch.setattr(exports, "versions", lambda _: {"transformers": "99"})
    newer, exported = scan(folder, "cache")
    assert exported and newer.sha256 == first.sha256

    edit_json(folder / "config.json", hidden_act="gelu")
    other, exported = scan(folder, "cache")
    assert exported and other.sha256 != first.sha256


def test_a_full_cache_drops_an_export_only_once_it_is_idle(zoo, monkeypatch):
    scan(zoo / "transformers", "cache")
    (entry,) = Path("cache/exports").iterdir()
    monkeypatch.setattr(eviction, "_MOST_BYTES", 1.5 * eviction.size(entry))
    os.utime(entry, (0, 0))
    assert scan(zoo / "transformers", "cache")[1] is False  # which counts as a use
    assert scan(zoo / "sharded", "cache")[0].verdict == "clean" and list(entry.parent.iterdir()) == [entry]
    os.utime(entry, (0, 0))
    scan(zoo / "sharded", "cache")
    assert len(list(entry.parent.iterdir())) == 1 and not entry.exists()


def test_a_cache_that_cannot_be_written_costs_only_a_warning(zoo):
    Path("cache").write_text("a file")
    report, _ = scan(zoo / "transformers", "cache")
    assert report.verdict == "clean" and "not cached" in report.warnings[-1]


def test_a_killed_workers_export_is_removed_and_no_other():
    for name in ("lred-export-12-a", "lred-export-123-a"):
        Path("temporary", name).mkdir()
    scratch.clean_up_after(12)
    assert [path.name for path in Path("temporary").iterdir()] == ["lred-export-123-a"]


@pytest.mark.parametrize("name", ["model.safetensors", "config.json"])
def test_a_file_that_changes_after_it_was_hashed_gives_no_result(zoo, name):
    original = opening.open_original(zoo / "timm")
    with (zoo / "timm" / name).open("ab") as file:
        file.write(b" ")
    with pytest.raises(ChangedError, match=name), opening.as_onnx(original):
        assert name == "config.json"  # which was parsed when it was hashed


@pytest.mark.parametrize("name", LIBRARIES)
@pytest.mark.parametrize(("damage", "reason"), [("missing", "lacks"), ("misshapen", "shape"), ("nan", "non-finite")])
def test_weights_are_never_made_up(zoo, name, damage, reason):
    path = zoo / name / "model.safetensors"
    tensors = load_file(path)
    key = "head.weight" if name == "timm" else "classifier.1.weight"
    weight = tensors.pop(key)
    tensors |= {"missing": {}, "misshapen": {key: weight[:2].clone()}, "nan": {key: weight * torch.nan}}[damage]
    save_file(tensors, path.with_name("new"))
    path.with_name("new").replace(path)
    report, _ = scan(path)
    assert report.verdict == "error" and reason in report.reason


@pytest.mark.parametrize(("name", "verdict"), [("timm", "error"), ("transformers", "clean")])
def test_weights_without_a_place_are_named(zoo, name, verdict):
    path = zoo / name / "model.safetensors"
    save_file(load_file(path) | {"pooler.weight": torch.ones(1)}, path.with_name("new"))
    path.with_name("new").replace(path)
    report, _ = scan(path)
    assert report.verdict == verdict and "pooler.weight" in (report.reason or report.warnings[0])


@pytest.mark.parametrize(
    ("content", "reason"), [(b"", "damaged"), (b"\x80\x04N.", "damaged"), (b"version https://git-lfs", "git lfs pull")]
)
def test_a_file_that_is_not_safetensors_is_an_error(zoo, content, reason):
    (zoo / "timm/model.safetensors").write_bytes(content)
    assert reason in scan(zoo / "timm")[0].reason


@pytest.mark.parametrize("shard", ["pytorch_model.bin", "../timm/model.safetensors", "gone.safetensors", 7])
def test_an_index_may_name_only_safetensors_beside_it(zoo, shard):
    index = zoo / "sharded/model.safetensors.index.json"
    edit_json(index, weight_map=json.loads(index.read_text())["weight_map"] | {"more": shard})
    report, exported = scan(zoo / "sharded")
    assert report.verdict == "error" and str(shard) in report.reason and not exported


def test_an_export_that_differs_from_the_torch_model_is_never_scanned(zoo, monkeypatch):
    trace = exporting._by_tracing

    def wrong(module, example, target):
        trace(torch.nn.Sequential(module, torch.nn.ReLU()), example, target)

    monkeypatch.setattr(exporting, "_by_tracing", wrong)
    monkeypatch.setattr(exporting, "_by_torch_export", wrong)
    with pytest.raises(ModelError, match="does not give the scores"):
        opening.as_onnx(opening.open_original(zoo / "transformers"), cache=Path("cache")).__enter__()
    assert not Path("cache").exists()


def test_torch_export_steps_in_when_tracing_fails(zoo, monkeypatch):
    monkeypatch.setattr(exporting, "_by_tracing", lambda *_: 1 / 0)
    assert scan(zoo / "transformers")[0].verdict == "clean"


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("transformers", {"auto_map": {"AutoModel": "modeling.Net"}}, "never run"),
        ("transformers", {"attn_implementation": "someone/kernel"}, "never run"),
        ("transformers", {"architectures": ["MineForImageClassification"]}, "never run"),
        ("transformers", {"vision_config": {"backbone": "someone/net"}}, "other files"),
        ("transformers", {"transformers_weights": "other.safetensors"}, "other files"),
        ("transformers", {"quantization_config": {"quant_method": "gptq"}}, "quantisation"),
        ("transformers", {"architectures": ["BertForSequenceClassification"]}, "no timm or transformers image"),
        ("transformers", {"architectures": None}, "no timm or transformers image"),
        ("transformers", {"id2label": {"0": "beauty"}}, "no timm or transformers image"),
        ("timm", {"architecture": "hf-hub:someone/net"}, "never run"),
        ("timm", {"model_args": {"checkpoint_path": "weights.pt"}}, "other files"),
        ("timm", {"model_args": {"pretrained": True}}, "other files"),
        ("timm", {"num_classes": 0}, "no timm or transformers image"),
    ],
)
def test_what_is_not_exported_is_skipped_in_a_folder_and_an_error_by_name(zoo, name, changes, reason):
    edit_json(zoo / name / "config.json", **changes)
    found = discover(["zoo"])
    assert not any(each.problem for each in found)
    assert reason in next(each.skipped for each in found if each.name == f"zoo/{name}/model.safetensors")
    report, exported = scan(zoo / name / "model.safetensors")
    assert report.verdict == "error" and reason in report.reason and not exported


@pytest.mark.parametrize(("classes", "is_model"), [(512, False), (1000, True)])
def test_a_clip_tower_is_a_classifier_only_once_it_is_fine_tuned(zoo, classes, is_model):
    config = {"architecture": "vit_base_patch16_clip_224", "pretrained_cfg": {"input_size": [3, 224, 224]}}
    (zoo / "timm/config.json").write_text(json.dumps(config | {"num_classes": classes}))
    assert (reasons("zoo")["zoo/timm/model.safetensors"] is None) == is_model


def test_a_checkpoint_with_an_adapter_or_no_config_is_skipped(zoo):
    (zoo / "timm/config.json").write_text("{")
    (zoo / "transformers/adapter_config.json").write_text("{}")
    found = reasons("zoo")
    assert "config.json" in found["zoo/timm/model.safetensors"]
    assert "adapter" in found["zoo/transformers/model.safetensors"]


def test_onnx_is_scanned_in_place_of_its_own_checkpoint_only(zoo):
    (zoo / "timm/onnx").mkdir()
    for path in ("timm/onnx/model.onnx", "other.onnx"):
        (zoo / path).touch()
    found = reasons("zoo")
    assert "comes with an ONNX file" in found["zoo/timm/model.safetensors"]
    assert found["zoo/transformers/model.safetensors"] is None
    assert reasons("zoo", "zoo/timm/model.safetensors")["zoo/timm/model.safetensors"] is None


def test_without_the_extra_the_message_says_how_to_install_it(zoo, monkeypatch):
    monkeypatch.setattr(configs, "find_spec", lambda _: None)
    (zoo / "timm/flax_model.msgpack").touch()
    assert "`convert` extra. Run `pip install" in reasons("zoo/timm")["zoo/timm"]


def test_every_architecture_of_the_libraries_is_known_without_importing_them():
    import timm
    from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES as classifiers

    assert set(timm.list_models()) <= configs._words("timm")
    assert set(np.hstack(list(classifiers.values()))) <= configs._words("transformers")
