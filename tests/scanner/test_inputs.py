import json
import shutil

import numpy as np
import pytest
from PIL import Image

import scanner
from fixtures.make_demo import NAMES
from scanner.errors import InputError
from scanner.inputs import sidecar
from scanner.inputs.decoding import Geometry, decode
from scanner.inputs.labels import assign, read_labels
from scanner.inputs.listing import list_images
from scanner.subject import selection

INDICES = [str(index) for index in range(10)]


def checked(model, images, **options):
    """Everything up to the trigger search."""
    return scanner.scan(model, images, **{"detectors": ["graph"], **options}).models[0]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("l.txt", "cat\ncafé au lait\ndog\n".encode()),
        ("l.txt", "\ufeffcat \r\n\r\ncafe\u0301 au lait\r\ndog".encode()),
        ("l.txt", "0 cat\n1: café au lait\n2\tdog\n".encode("utf-16")),
        ("l.txt", "cat, café au lait, dog".encode()),
        ("l.csv", "ClassId,SignName\n2,dog\n0,cat\n1,café au lait\n".encode()),
        ("l.csv", 'sep=;\nMy classes;;\nname;id;\n"cat";1.0;\ncafé au lait;2.0;\ndog;3.0;\n;;\n'.encode()),
        ("l.csv", "label\ncat\ncafé au lait\ndog\n".encode()),
        ("l.csv", "id,name,note\n0,cat,ok\n1,café\xa0au lait,redo\n2,dog,\n".encode()),
        ("l.json", json.dumps(["cat", "café au lait", "dog"]).encode()),
        ("l.json", json.dumps({"dog": 2, "cat": 0, "café au lait": 1}).encode()),
        ("l.json", json.dumps({"id2label": {"0": "cat", "2": "dog", "1": "café au lait"}}).encode()),
        ("l.json", json.dumps({"0": ["n1", "cat"], "1": ["n2", "café au lait"], "2": ["n3", "dog"]}).encode()),
    ],
)
def test_labels_however_they_were_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert [names[-1] for names in read_labels(tmp_path / name, 3)] == ["cat", "café au lait", "dog"]


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"a\nb\n", "names 2 classes"), ("a\ncafé\nc".encode("cp1252"), "line 2.*UTF-8"), (b"0,a\n1,b\n5,c", "indices")],
)
def test_bad_labels_name_the_cause(tmp_path, content, message):
    (tmp_path / "l.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / "l.csv", 3)


def test_folder_names_become_indices():
    assert assign(["10", "2", "007"], 12, None, False) == {"10": 10, "2": 2, "007": 7}
    assert assign(["dog", "cat"], 2, None, False) == {"cat": 0, "dog": 1}
    assert assign(["Ankle_Boot"], 2, [("shirt",), ("ankle boot",)], True) == {"Ankle_Boot": 1}
    with pytest.raises(InputError, match="order is unknown"):
        assign(["dog", "cat"], 3, None, False)
    with pytest.raises(InputError, match="'cow' is not in the labels"):
        assign(["cow", "cat"], 2, [("cat",), ("dog",)], True)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.PNG", m) for m in ("L", "P", "RGBA", "LA", "I;16")]
    + [("a.JpG", "CMYK"), ("a.webp", "RGB"), ("a.bmp", "RGB"), ("a.tiff", "I;16"), ("ü.ppm", "RGB")],
)
def test_every_format_and_mode_gives_the_same_grey(tmp_path, name, mode):
    grey = (
        Image.fromarray(np.full((5, 9), 102 * 257, np.uint16))
        if mode == "I;16"
        else Image.new("L", (9, 5), 102).convert(mode)
    )
    grey.save(tmp_path / name)
    ((file,),) = list_images(tmp_path).values()
    pixels = Geometry().fit(decode(file), (3, 4, 4))
    assert pixels.shape == (3, 4, 4) and np.abs(pixels - 102.0).max() <= 2


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=exif)
    assert decode(str(tmp_path / "a.jpg")).size == (4, 8)


def test_junk_is_ignored_corrupt_images_are_skipped_and_gaps_are_stated(demo, image_tree):
    tree = image_tree([*INDICES[:9], None])
    for junk in (".DS_Store", "0/._1.png", "0/notes.txt"):
        (tree / junk).write_bytes(b"junk")
    (tree / "9").mkdir()
    (tree / "9" / "broken.png").write_bytes(b"junk")
    report = checked(demo / "backdoored.onnx", tree, detectors=["additive"], per_class=2)
    assert len(report.warnings) == 1 and "broken.png" in report.warnings[0]
    assert any("classes 9 as sources" in line for line in report.not_tested)
    assert len(report.detectors[0].classes) == 10


def test_folders_in_the_wrong_order_are_diagnosed_and_labels_fix_it(demo, image_tree):
    tree = image_tree(NAMES)
    report = checked(demo / "clean.onnx", tree, detectors=["additive"])
    assert report.verdict == "inconclusive" and "order of the image classes" in report.reason
    assert checked(demo / "clean.onnx", tree, labels=demo / "labels.txt").images.accuracy > 0.8


def test_a_csv_of_paths_and_labels(demo, image_tree):
    tree = image_tree(INDICES)
    rows = [f"{file.parent.name};{file.parent.name}\\{file.name}" for file in sorted(tree.glob("*/*"))]
    (tree / "list.csv").write_text("\r\n".join(["Label;File", *rows]), "utf-8-sig")
    assert checked(demo / "clean.onnx", tree / "list.csv").images.accuracy > 0.8


def test_a_flat_folder_is_labelled_by_the_model(demo, image_tree):
    report = checked(demo / "backdoored.onnx", image_tree(["all"] * 10) / "all", detectors=["additive"])
    assert not report.images.labelled and "own predictions" in report.warnings[0]
    assert report.findings[0].target_class == 7


def test_only_the_images_needed_are_decoded(tmp_path, demo, demo_images, monkeypatch):
    np.savez(tmp_path / "many.npz", x=np.tile(demo_images[0], (50, 1, 1, 1)), y=np.tile(demo_images[1], 50))
    decoded = []
    monkeypatch.setattr(selection, "decode", lambda item: decoded.append(1) or decode(item))
    assert checked(demo / "clean.onnx", tmp_path / "many.npz").images.fitted == 80
    assert len(decoded) < 600


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"images": np.zeros(3)}, "no array `x`"),
        ({"x": np.zeros((2, 4, 4)) - 1}, "normalised"),
        ({"x": np.zeros((2, 4, 4)), "y": [1]}, "`y` must hold"),
        ({"x": np.array([{}])}, "plain arrays"),
    ],
)
def test_bad_arrays_name_the_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        list_images(tmp_path / "a.npz")


def test_hugging_face_configs_are_honoured(tmp_path, demo, demo_images):
    (tmp_path / "onnx").mkdir()
    shutil.copy(demo / "clean.onnx", tmp_path / "onnx")
    processor = {"size": {"shortest_edge": 56}, "do_center_crop": True, "crop_size": 28, "do_normalize": False}
    (tmp_path / sidecar.PREPROCESSOR).write_text(json.dumps(processor))
    (tmp_path / sidecar.CONFIG).write_text(json.dumps({"id2label": dict(enumerate(NAMES))}))
    framed = np.pad(demo_images[0], ((0, 0), (14, 14), (34, 34), (0, 0)), constant_values=255)
    np.savez(tmp_path / "framed.npz", x=framed, y=np.array(NAMES)[demo_images[1]])
    report = checked(tmp_path / "onnx" / "clean.onnx", tmp_path / "framed.npz")
    assert report.preprocessing.chosen_by == "model config" and report.class_names == tuple(NAMES)
    assert report.images.accuracy > 0.8


def test_a_crop_percentage_enlarges_before_the_crop(tmp_path):
    config = {"size": {"shortest_edge": 224}, "crop_pct": 0.875, "image_mean": [0.5] * 3, "image_std": [0.25] * 3}
    (tmp_path / sidecar.PREPROCESSOR).write_text(json.dumps(config))
    found = sidecar.read_preprocessor(sidecar.find(tmp_path / "model.onnx"))
    assert (found.geometry.resize, found.size, found.convention.std) == (256, (224, 224), (0.25,) * 3)
