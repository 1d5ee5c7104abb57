"""COCO and FiftyOne label files, and the label files that are not read."""

import json
import shutil

import numpy as np
import pytest

from scanner.errors import InputError
from scanner.inputs.candidates import draw
from tests.scanner.inputs.test_layouts import NAMES, ROWS, X, assert_read, table, write


def coco(file, project=False, **changes):
    categories = [{"id": at + 1, "name": name, "supercategory": "animals"} for at, name in enumerate(NAMES)]
    data = {
        "categories": categories[::-1] + [{"id": 0, "name": "animals", "supercategory": "none"}] * project,
        "images": [{"id": 50 - at, "file_name": f"{name}.png"} for at, (name, _, _) in enumerate(ROWS)],
        "annotations": [{"image_id": 50 - at, "category_id": int(row[2]) + 1} for at, row in enumerate(ROWS)] * 2,
    }
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(data | {key: data[key] + more for key, more in changes.items()}))
    return file


@pytest.mark.parametrize(
    ("images", "name"),
    [
        ("data", "labels.json"),
        ("valid", "valid/_annotations.coco.json"),
        ("val2017", "annotations/instances_val2017.json"),
        ("images/val", "annotations/val.json"),
    ],
)
def test_coco_in_each_tools_layout(tmp_path, images, name):
    root = write(tmp_path / "set", images + "/{name}.png")
    if "val" in images:
        write(root, images.replace("valid", "val").replace("val", "train") + "/{name}.png", shift=1)
    file = coco(root / name, project="coco" in name)
    for path in (root, file, shutil.make_archive(tmp_path / "set", "zip", root)):
        assert_read(path)
        assert draw(str(path), 8, 0).order == tuple(NAMES)


def test_coco_images_of_no_class_or_several_are_counted(tmp_path):
    images = [{"id": 1, "file_name": "i0.png"}, {"id": 2, "file_name": "i1.png"}]
    marks = [{"image_id": 1, "category_id": 1}, {"image_id": 1, "category_id": 2}]
    assert "Ignored 2 " in assert_read(coco(write(tmp_path, "{name}.png") / "a.json", images=images, annotations=marks))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"annotations": [{"image_id": 50, "category_id": 9}]}, "nothing is given for '9'"),
        ({"images": [{"id": 50, "file_name": "i1.png"}]}, "share an id"),
        ({"images": [{"id": 1}]}, "file_name"),
    ],
)
def test_a_damaged_coco_file_is_refused_or_named(tmp_path, changes, cause):
    file = coco(write(tmp_path, "{name}.png") / "a.json", **changes)
    with pytest.raises(InputError, match=cause):
        draw(str(file), 8, 0)
    assert cause in " ".join(draw(str(tmp_path), 8, 0).notes)


@pytest.mark.parametrize(
    ("classes", "target"),
    [(NAMES, int), (None, NAMES.__getitem__), (NAMES, lambda at: {"label": int(at)}), (NAMES, lambda at: [int(at)])],
)
def test_fiftyone_classification(tmp_path, classes, target):
    labels = {name: target(at) for name, _, at in ROWS} | {"other": None}
    (write(tmp_path, "data/{name}.png") / "labels.json").write_text(json.dumps({"classes": classes, "labels": labels}))
    assert_read(tmp_path)


@pytest.mark.parametrize("pattern", ["{name}.png", "{label}/{name}.png"])
@pytest.mark.parametrize("name", ["labels.xlsx", "imagelabels.mat", "voc/i0.xml", "truth.csv", "via.json", "y.csv.gz"])
def test_a_label_file_that_is_not_read_is_named(tmp_path, pattern, name):
    (write(tmp_path, pattern) / "voc").mkdir()
    for file in (name, "README.txt"):
        (tmp_path / file).write_text("something")
    notes = " ".join(draw(str(tmp_path), 8, 0).notes)
    assert repr(name) in notes and "README" not in notes


def test_so_is_one_next_to_an_unlabelled_set(tmp_path):
    coco(write(tmp_path, "train/{name}.png") / "labels.json")
    table(tmp_path / "train.csv", "id,label", "{name},{label}")
    (tmp_path / "report.json").touch()
    np.save(tmp_path / "x.npy", X)
    assert "from 'labels.json', 'train.csv'. " in draw(str(tmp_path / "train"), 8, 0).notes[0]
    assert "from 'labels.json'. " in draw(str(tmp_path / "x.npy"), 8, 0).notes[0]
