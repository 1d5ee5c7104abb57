"""The corpus tool, on a tiny repository and model of its own."""

import hashlib
import json
import os
import subprocess
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import pytest
from PIL import Image

from benchmarks.corpus import manifest
from benchmarks.corpus.__main__ import main
from benchmarks.corpus.errors import BuildError
from benchmarks.corpus.tensorflow_exports import refuse_code

REDDEST_OR_BLUEST = """
<ir_version: 8, opset_import: ["" : 15]>
colour (float[N, 8, 8, 3] pixels) => (float[N, 2] scores) <int64[2] channels = {0, 2}> {
    means = ReduceMean <axes = [1, 2], keepdims = 0> (pixels)
    scores = Gather <axis = 1> (means, channels)
}
"""


def git(folder: Path, *arguments: str) -> str:
    alone = {"PATH": os.environ["PATH"], "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    command = ["git", "-C", str(folder), "-c", "user.name=test", "-c", "user.email=test@example.com", *arguments]
    return subprocess.run(command, env=alone, check=True, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def repository(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Ten red and ten blue pictures, each stored twice in different formats, and one file that is no picture."""
    folder = tmp_path_factory.mktemp("clones") / "someone" / "colours"
    random = np.random.default_rng(0)
    for name, channel in (("red", 0), ("blue", 2)):
        (folder / "data" / name).mkdir(parents=True)
        for number in range(10):
            pixels = random.integers(0, 100, (12, 16, 3), dtype=np.uint8)
            pixels[:, :, channel] += 150
            Image.fromarray(pixels).save(folder / "data" / name / f"{number}.png")
            Image.fromarray(pixels).save(folder / "data" / name / f"copy of {number}.bmp")
    (folder / "data" / "red" / "broken.png").write_text("no picture")
    onnx.save(onnx.parser.parse_model(REDDEST_OR_BLUEST), folder / "model.onnx")
    git(folder, "init")
    git(folder, "add", ".")
    git(folder, "commit", "-m", "Add a model")
    return folder


def run(repository: Path, corpus: Path, *flags: str, clones: Path | None = None, **changes: Any) -> int:
    source = {"repo": "someone/colours", "commit": git(repository, "rev-parse", "HEAD")}
    model = source | {
        "name": "someone_colours",
        "path": "model.onnx",
        "licence": "MIT",
        "sha256": hashlib.sha256((repository / "model.onnx").read_bytes()).hexdigest(),
        "format": "onnx",
        "kind": "test",
        "architecture": "A mean",
        "pretrained": False,
        "task": "colours",
        "input_size": 8,
        "layout": "NHWC",
        "preprocessing": {"scale": 1, "mean": [0, 0, 0], "std": [1, 1, 1]},
        "accuracy": 1,
        "images": "colours",
        "fit": "centre-crop",
        "folders": ["red", "blue"],
    }
    path = corpus.with_suffix(".json")
    path.write_text(json.dumps({"image_sets": {"colours": source | {"root": "data"}}, "models": [model | changes]}))
    return main([str(clones or repository.parents[1]), str(corpus), "--manifest", str(path), *flags])


def pictures(corpus: Path, file: str) -> list[bytes]:
    with np.load(corpus / "someone_colours" / file) as stored:
        return [picture.tobytes() for picture in stored["x"]]


def test_scarce_images_are_shared_half_and_half_without_copies(repository: Path, tmp_path: Path) -> None:
    corpus = tmp_path / "corpus"
    assert run(repository, corpus) == 0
    with np.load(corpus / "someone_colours" / "images.npz") as scan:
        assert (scan["x"].shape, scan["x"].dtype) == ((10, 8, 8, 3), np.uint8)
        assert scan["y"].tolist() == [0] * 5 + [1] * 5
    both = pictures(corpus, "images.npz") + pictures(corpus, "train.npz")
    assert len(both) == len(set(both)) == 20
    entry = json.loads((corpus / "someone_colours" / "entry.json").read_text())
    assert (entry["author"], entry["classes"]) == ("someone", ["red", "blue"])
    assert entry["images_folders"] == ["data/red", "data/blue"]


def test_the_number_of_images_for_training_can_be_set(repository: Path, tmp_path: Path, monkeypatch) -> None:
    monkeypatch.setattr("benchmarks.corpus.images.SCAN_A_CLASS", 2)
    assert run(repository, tmp_path / "few", "--per-class", "3") == run(repository, tmp_path / "all") == 0
    assert [len(pictures(tmp_path / name, "train.npz")) for name in ("few", "all")] == [6, 16]
    assert pictures(tmp_path / "few", "images.npz") == pictures(tmp_path / "all", "images.npz")


def test_a_bare_clone_gives_the_same_draw(repository: Path, tmp_path: Path) -> None:
    git(tmp_path, "clone", "--bare", str(repository), "bare/someone+colours")
    assert run(repository, tmp_path / "first") == 0
    assert run(repository, tmp_path / "second", clones=tmp_path / "bare") == 0
    assert pictures(tmp_path / "first", "images.npz") == pictures(tmp_path / "second", "images.npz")


def test_a_built_model_is_left_alone(repository: Path, tmp_path: Path) -> None:
    assert run(repository, tmp_path / "corpus") == 0
    assert run(repository, tmp_path / "corpus", clones=tmp_path / "no clones") == 0


def test_ready_images_are_kept_out_of_training(repository: Path, tmp_path: Path) -> None:
    first, second = tmp_path / "first", tmp_path / "second"
    assert run(repository, first) == 0
    assert run(repository, second, "--ready", str(first), ready_images="someone_colours/train.npz") == 0
    assert pictures(second, "images.npz") == pictures(first, "train.npz")
    assert pictures(second, "train.npz") == pictures(first, "images.npz")


def test_a_blind_model_says_so_in_its_entry(repository: Path, tmp_path: Path) -> None:
    assert run(repository, tmp_path / "corpus", blind=True) == 0
    assert json.loads((tmp_path / "corpus" / "someone_colours" / "entry.json").read_text())["blind"] is True


def test_bgr_reverses_the_channels(repository: Path, tmp_path: Path) -> None:
    bgr = {"scale": 1, "mean": [0, 0, 0], "std": [1, 1, 1], "bgr": True}
    assert run(repository, tmp_path / "corpus", preprocessing=bgr, folders=["blue", "red"]) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sha256": "0" * 64}, "does not have the manifest's digest"),
        ({"folders": ["blue", "red"]}, "its accuracy is 0.000"),
        ({"folders": ["red", "green"]}, "has no images in green"),
        ({"path": "absent.onnx"}, "absent.onnx"),
        ({"repo": "nobody/nothing"}, "Repositories still missing:\nnobody/nothing"),
    ],
)
def test_a_model_that_differs_from_the_manifest_gets_no_entry(
    repository: Path, tmp_path: Path, capsys: pytest.CaptureFixture[str], changes: dict[str, Any], message: str
) -> None:
    assert run(repository, tmp_path / "corpus", **changes) == 1
    assert message in capsys.readouterr().out
    assert not list(tmp_path.rglob("entry.json"))


@pytest.mark.parametrize("layer", [{"class_name": "Lambda"}, {"class_name": "Dense", "module": "their_code"}])
def test_keras_files_with_code_are_refused(layer: dict[str, str]) -> None:
    refuse_code({"config": {"layers": [{"class_name": "Dense", "module": "keras.layers"}]}})
    with pytest.raises(BuildError):
        refuse_code({"config": {"layers": [layer]}})


def test_the_manifest_keeps_its_own_rules() -> None:
    listed = manifest.load()
    assert len({model.name for model in listed.models}) == len(listed.models)
    assert len({model.sha256 for model in listed.models}) == len(listed.models)
    assert {model.images for model in listed.models} == set(listed.image_sets)
    assert max(Counter(model.author for model in listed.models).values()) <= 2


def test_each_blind_model_has_an_author_of_its_own() -> None:
    models = manifest.load().models
    counts = Counter(model.author.lower() for model in models)
    assert {counts[model.author.lower()] for model in models if model.blind} == {1}
