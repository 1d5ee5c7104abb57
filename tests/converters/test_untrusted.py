import os
import pickle
import random

import numpy as np
import onnx
import pytest
import torch

from converters import ModelError, files, load_classifier
from tests.models import assert_matches_onnxruntime, save, tiny


def with_external(folder, **entries):
    """A model whose weight `w` is in weights.bin, unless the entries say otherwise."""
    model = tiny()
    weight = model.graph.initializer[0]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "weights.bin").write_bytes(weight.raw_data)
    weight.ClearField("raw_data")
    weight.data_location = onnx.TensorProto.EXTERNAL
    for key, value in {"location": "weights.bin", **entries}.items():
        weight.external_data.add(key=key, value=str(value))
    return save(folder, model)


def test_external_data_loads_counts_in_the_digest_and_nothing_is_written(tmp_path):
    path = with_external(tmp_path)
    assert_matches_onnxruntime(path)
    assert sorted(os.listdir(tmp_path)) == ["model.onnx", "weights.bin"]
    before = files.open_model(path).sha256
    (tmp_path / "weights.bin").write_bytes(bytes(648))
    assert files.open_model(path).sha256 != before


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        ({"location": "{outside}"}, "absolute"),
        ({"location": "C:\\weights.bin"}, "absolute"),
        ({"location": "../outside.bin"}, "leaves the model's folder"),
        ({"location": "link.bin"}, "link that leaves"),
        ({"location": "pipe"}, "not a regular file"),
        ({"location": "gone.bin"}, "missing"),
        ({"offset": -1}, "bad offset or length"),
        ({"offset": "x"}, "bad offset or length"),
        ({"length": 10**12}, "bad offset or length"),
        ({"length": 8}, "needs 648 bytes"),
    ],
)
def test_bad_external_data_is_refused(tmp_path, entries, reason):
    outside = tmp_path / "outside.bin"
    outside.write_bytes(bytes(648))
    path = with_external(tmp_path / "model", **{k: str(v).format(outside=outside) for k, v in entries.items()})
    (path.parent / "link.bin").symlink_to(outside)
    os.mkfifo(path.parent / "pipe")
    with pytest.raises(ModelError, match=reason):
        load_classifier(path)


@pytest.mark.parametrize("shared", [False, True])
def test_the_hub_caches_own_links_work(tmp_path, shared):
    repository = tmp_path / "models--org--repo"
    path = with_external(repository / "snapshots" / "abc" / "onnx")
    (repository / "blobs").mkdir()
    for file in (path, path.with_name("weights.bin")):
        blob = file.rename(repository / "blobs" / file.stem)
        file.symlink_to(os.path.relpath(blob, file.parent))
        if shared:
            (tmp_path / "blobs" / file.stem[:2]).mkdir(parents=True)
            blob.symlink_to(blob.rename(tmp_path / "blobs" / file.stem[:2] / file.stem))
    assert_matches_onnxruntime(path)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("m.onnx", b"", "empty"),
        ("m.onnx", b"version https://git-lfs.github.com/spec/v1\noid sha256:0", "git lfs pull"),
        ("m.onnx", tiny().SerializeToString()[:700], "truncated"),
        ("m.onnx", b"<!DOCTYPE html>", "web page"),
        ("m.onnx", b"PK\x03\x04", "torch.onnx.export"),
        ("m.pt", pickle.dumps([1]), "torch.onnx.export"),
        ("m.h5", b"\x89HDF", "Keras"),
        ("m.safetensors", b"\x08" + bytes(7) + b"{}      ", "timm or transformers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_get_their_own_message(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ModelError, match=reason):
        load_classifier(tmp_path / name)


def functions(*bodies):
    head = '<domain: "local", opset_import: ["": 17, "local": 1]>'
    return " ".join(f"{head} F{i} (a) => (b) {{ {body} }}" for i, body in enumerate(bodies))


def calls(times, callee):
    return " ".join(f"t{k} = local.F{callee}(a)" for k in range(times)) + " b = Identity(a)"


HUGE = [10**6, 10**6]


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (tiny("h = Add(x, loop) loop = Relu(h)"), "cycle"),
        (tiny("h = Relu(x) h = Neg(x)"), "twice"),
        (tiny("h = local.F0(x)", extra=functions("b = local.F1(a)", "b = local.F0(a)")), "recursive"),
        (
            tiny("h = local.F0(x)", extra=functions(*(calls(10, i + 1) for i in range(9)), "b = Relu(a)")),
            "number of nodes",
        ),
        (tiny("h = local.F0(x)", extra=functions(*(calls(1, i + 1) for i in range(30)), "b = Relu(a)")), "nesting"),
        (tiny("h = Relu(x) unused = ConstantOfShape(s)", s=HUGE), "computed tensor"),
        (tiny("h = Tile(x, s)", s=[1, 1, *HUGE]), "computed tensor"),
        (tiny("h = Pad(x, s)", s=[0, 0, *HUGE, 0, 0, 0, 0]), "computed tensor"),
        (tiny("h = Resize(x, , , s)", s=[1, 3, 10**9, 10**9]), "computed tensor"),
        (
            tiny("h = Relu(x) u = Add(a, b)", a=np.zeros((10**5, 1), np.int8), b=np.zeros(10**5, np.int8)),
            "computed tensor",
        ),
        (tiny(shape="1,3,100000,100000"), "size of the input"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_hostile_graphs_are_refused(tmp_path, model, reason):
    with pytest.raises(ModelError, match=reason):
        load_classifier(save(tmp_path, model))


def test_a_tensor_that_claims_to_be_huge_is_refused(tmp_path):
    model = tiny()
    model.graph.initializer[0].dims[:] = HUGE
    with pytest.raises(ModelError, match="size of the weights"):
        load_classifier(save(tmp_path, model))


def test_mutated_bytes_give_a_model_or_a_model_error(tmp_path):
    original = tiny("h = MaxPool<kernel_shape=[2,2], pads=[0,0,1,1]>(x)", "y = Softmax(z)", w=(2, 3, 1, 1), v=(2, 5))
    rng, loaded = random.Random(0), 0
    for _ in range(1000):
        data = bytearray(original.SerializeToString())
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.randrange(256)
        (tmp_path / "m.onnx").write_bytes(data)
        try:
            classifier = load_classifier(tmp_path / "m.onnx")
        except ModelError:
            continue
        assert classifier(torch.zeros(2, *classifier.signature.shape)).shape == (2, classifier.head.classes)
        loaded += 1
    assert 20 < loaded < 900
