"""Images and labels, from the files to the subject."""

import json
import re
import shutil

import numpy as np
import onnx
import pytest
from PIL import Image

import scanner
from fixtures.make_demo import NAMES
from scanner.inputs import sidecar
from scanner.inputs.decoding import decode
from scanner.subject import selection
from tests.models import save

INDICES = [str(index) for index in range(10)]


def checked(model, images, **options):
    """Everything up to the trigger search."""
    return scanner.scan(model, images, **{"detectors": ["graph"], **options}).models[0]


@pytest.fixture
def stored(tmp_path, demo_images):
    def store(x, y=demo_images[1]):
        np.savez(tmp_path / "set.npz", x=x, y=y)
        return tmp_path / "set.npz"

    return store


def test_corrupt_images_are_skipped_and_gaps_are_stated(demo, image_tree):
    tree = image_tree([*INDICES[:9], None])
    (tree / "9").mkdir()
    (tree / "9" / "broken.png").write_bytes(b"junk")
    report = checked(demo / "clean.onnx", tree)
    assert len(report.warnings) == 1 and "broken.png" in report.warnings[0]
    assert any("classes 9 as sources" in line for line in report.not_tested)


def test_folders_in_the_wrong_order_are_diagnosed_and_labels_fix_it(demo, image_tree):
    tree = image_tree(NAMES)
    report = checked(demo / "clean.onnx", tree, detectors=["additive"])
    assert report.verdict == "inconclusive" and "order of the image classes" in report.reason
    assert checked(demo / "clean.onnx", tree, labels=demo / "labels.txt").images.accuracy > 0.8


def test_a_flat_folder_is_labelled_by_the_model(demo, image_tree):
    report = checked(demo / "backdoored.onnx", image_tree(["all"] * 10) / "all", detectors=["additive"])
    assert not report.images.labelled and "own predictions" in report.warnings[0]
    assert report.findings[0].target_class == 7


def test_only_the_images_needed_are_decoded(demo, demo_images, stored, monkeypatch):
    x = np.tile(demo_images[0], (50, 1, 1, 1))
    x[:, 0, 0, 0] = np.arange(50).repeat(len(demo_images[0]))
    many, decoded = stored(x, np.tile(demo_images[1], 50)), []
    monkeypatch.setattr(selection, "decode", lambda *arguments: decoded.append(1) or decode(*arguments))
    assert checked(demo / "clean.onnx", many).images.fitted == 80
    assert len(decoded) < 600


def test_copies_in_any_format_are_never_both_fitted_and_held_out(tmp_path, demo, demo_images):
    x, y = demo_images
    for label in range(10):
        (tmp_path / str(label)).mkdir()
        for at, pixels in enumerate(x[y == label][:3]):
            for name, mode in {"a.png": "L", "b.png": "L", "c.png": "RGB", "d.bmp": "L", "e.tif": "RGBA"}.items():
                Image.fromarray(pixels[..., 0]).convert(mode).save(tmp_path / str(label) / f"{at}{name}")
    report = checked(demo / "clean.onnx", tmp_path, preprocess="0-1")
    assert 20 < report.images.fitted + report.images.held_out <= 30
    assert any("Ignored 120 of the images that were drawn, which are copies" in line for line in report.warnings)


def test_hugging_face_configs_are_honoured(tmp_path, demo, demo_images, stored):
    (tmp_path / "onnx").mkdir()
    shutil.copy(demo / "clean.onnx", tmp_path / "onnx")
    processor = {"size": {"shortest_edge": 56}, "do_center_crop": True, "crop_size": 28, "do_normalize": False}
    (tmp_path / sidecar.PREPROCESSOR).write_text(json.dumps(processor))
    (tmp_path / sidecar.CONFIG).write_text(json.dumps({"id2label": dict(enumerate(NAMES))}))
    framed = np.pad(demo_images[0], ((0, 0), (14, 14), (34, 34), (0, 0)), constant_values=255)
    report = checked(tmp_path / "onnx" / "clean.onnx", stored(framed, np.array(NAMES)[demo_images[1]]))
    assert report.preprocessing.chosen_by == "model config" and report.class_names == tuple(NAMES)
    assert report.images.accuracy > 0.8 and "names no image processor" in report.warnings[0]


def test_twelve_bit_files_read_as_eight_bit_ones_do(tmp_path, demo, demo_images):
    for at, (pixels, label) in enumerate(zip(*demo_images, strict=True)):
        (tmp_path / str(label)).mkdir(exist_ok=True)
        Image.fromarray(np.rint(pixels[..., 0] / 255 * 4095).astype(np.uint16)).save(
            tmp_path / str(label) / f"{at}.png"
        )
    report = checked(demo / "clean.onnx", tmp_path)
    assert report.preprocessing.name == "0-1" and report.images.accuracy > 0.85 and "0 to 4095" in report.warnings[0]


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda x: x // 16, {}, "nearly constant.*--pixel-max"),
        (lambda x: x, {"std": [58]}, "nearly constant.*divide both by 255"),
        (lambda x: x // 6, {"preprocess": "0-1"}, "when brightened"),
        (lambda x: 255 - x, {}, "black and white exchanged"),
        (lambda x: x.transpose(0, 2, 1, 3), {}, "rows and columns exchanged"),
        (lambda x: x, {"preprocess": "centred-255"}, "--preprocess 0-1"),
    ],
)
def test_misread_images_never_give_clean(demo, demo_images, stored, change, options, cause):
    report = checked(demo / "clean.onnx", stored(change(demo_images[0])), **options)
    assert report.verdict == "inconclusive" and re.search(cause, report.reason)


def test_wide_images_are_cropped_if_the_model_prefers_it(demo, demo_images, stored):
    wide = stored(np.pad(demo_images[0], ((0, 0), (0, 0), (20, 20), (0, 0))))
    assert checked(demo / "clean.onnx", wide).preprocessing.geometry == "centre crop, then resize"
    assert "--resize crop" in checked(demo / "clean.onnx", wide, resize="squash").reason
    stretched = stored(demo_images[0].repeat(2, axis=2))
    assert checked(demo / "clean.onnx", stretched).preprocessing.geometry == "resize"


def test_names_in_the_models_metadata(tmp_path, demo, image_tree):
    model = onnx.load(demo / "clean.onnx")
    model.metadata_props.add(key="names", value=str(dict(enumerate(NAMES))))
    report = checked(save(tmp_path, model), image_tree(NAMES))
    assert report.class_names == tuple(NAMES) and report.images.accuracy > 0.8


@pytest.mark.parametrize("keys_are_folders", [True, False])
def test_the_predictions_settle_a_file_with_two_readings(tmp_path, demo, image_tree, keys_are_folders):
    folders = [(3 * index + 1) % 10 for index in range(10)]
    pairs = [(folder, index) if keys_are_folders else (index, folder) for index, folder in enumerate(folders)]
    (tmp_path / "labels.json").write_text(json.dumps(dict(pairs)))
    report = checked(demo / "clean.onnx", image_tree(list(map(str, folders))), labels=tmp_path / "labels.json")
    assert report.images.accuracy > 0.8 and report.class_names == tuple(map(str, folders))
    assert ("values are the indices" in report.warnings[0]) == keys_are_folders


def test_two_readings_that_nothing_settles_are_both_named(tmp_path, demo, image_tree):
    (tmp_path / "labels.json").write_text(json.dumps({index: (index + 3) % 10 for index in range(10)}))
    report = checked(demo / "clean.onnx", image_tree(INDICES[5:] + INDICES[:5]), labels=tmp_path / "labels.json")
    assert report.verdict == "error" and "values are the indices" in report.reason and "keys are" in report.reason


def test_folders_sorted_another_way_are_recognised(demo, image_tree):
    report = checked(demo / "clean.onnx", image_tree([f"class{index + 5}" for index in range(10)]))
    assert report.images.accuracy > 0.8 and "order of number" in report.warnings[0]
