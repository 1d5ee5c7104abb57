"""IDX files and tables of pixels."""

import gzip
import shutil
import struct

import numpy as np
import pytest

from scanner.errors import InputError
from scanner.inputs.candidates import draw
from tests.scanner.inputs.test_layouts import NAMES, X, Y, assert_read, write

# Smooth, as real images are, and different along the two axes.
RAMPS = np.random.default_rng(0).integers(0, 150, (60, 1, 1)) + np.add.outer(9 * np.arange(6), 2 * np.arange(6))
RAMPS[:, 3, 2] = np.arange(60)
CLASSES = np.arange(60) % 3
PIXELS = [f"pixel{at}" for at in range(36)]


def idx(file, array, dtype="u1"):
    data = struct.pack(f">HBB{array.ndim}I", 0, {"u1": 8, ">i4": 12, ">f4": 13}[dtype], array.ndim, *array.shape)
    data += array.astype(dtype).tobytes()
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(gzip.compress(data) if file.suffix == ".gz" else data)
    return file


@pytest.mark.parametrize(
    "pattern",
    [
        "{split}-{kind}-idx{rank}-ubyte.gz",
        "MNIST/raw/{split}-{kind}.idx{rank}-ubyte",
        "{split}-{kind}-idx{rank}-ubyte/{split}-{kind}-idx{rank}-ubyte",
    ],
)
def test_idx_files_by_folder_archive_or_name(tmp_path, pattern):
    root = tmp_path / "set"
    for split, x in (("train", X[::-1]), ("t10k", X)):
        images = idx(root / pattern.format(split=split, kind="images", rank=3), x)
        labels = idx(root / pattern.format(split=split, kind="labels", rank=1), Y)
    assert "t10k-labels" in assert_read(root, "012")
    assert_read(shutil.make_archive(root, "zip", root), "012")
    for file in (images, labels) if images.parent == labels.parent else ():
        assert_read(file, "012")


def test_idx_files_of_wider_numbers(tmp_path):
    idx(tmp_path / "qmnist-test-images-idx3-float", X, ">f4")
    idx(tmp_path / "qmnist-test-labels-idx2-int.gz", np.c_[Y, np.arange(84).reshape(12, 7)], ">i4")
    assert_read(tmp_path, "012")


def test_bad_idx_files_name_the_cause(tmp_path):
    def refusal(path=tmp_path):
        with pytest.raises(InputError) as caught:
            draw(str(path), 8, 0)
        return str(caught.value)

    idx(tmp_path / "digits-test-labels-idx1-ubyte", Y[:5])
    assert "labels alone" in refusal()
    images = idx(tmp_path / "digits-test-images-idx3-ubyte", X)
    assert "each of the 12 images" in refusal()
    letters = idx(tmp_path / "letters-test-images-idx3-ubyte", X)
    assert "several image sets" in refusal()
    assert not draw(str(letters), 8, 0).labelled
    letters.write_bytes(letters.read_bytes()[:-9])
    images.write_text("<html>")
    assert "not a readable" in refusal(letters) and "not a readable IDX" in refusal(images)


def saved(file, heading, form, between=","):
    rows = [
        form.format(at=at, label=label, name=NAMES[label], pixels=between.join(map(str, image.flat)))
        for at, (image, label) in enumerate(zip(RAMPS, CLASSES, strict=True))
    ]
    file.write_text("\n".join([heading.format(between.join(PIXELS)), *rows]))
    return file


def assert_pixels(path, labels="012"):
    drawn = draw(str(path), 8, 0)
    found = {label: sorted(image[..., 0].tolist() for image in images) for label, images in drawn.by_label.items()}
    expected = [RAMPS] if labels == [None] else [RAMPS[at::3] for at in range(3)]
    assert found == {label: sorted(images.tolist()) for label, images in zip(labels, expected, strict=True)}
    return " ".join(drawn.notes)


@pytest.mark.parametrize(
    ("heading", "form", "between", "labels"),
    [
        ("label,{}", "{label},{pixels}", ",", "012"),
        ("\ufeffDigits\n\nid;{};character", "{at};{pixels};{name}\r", ";", NAMES),
        ("{}", "{pixels}", ",", [None]),
        ("id,{}", "{at},{pixels}", ",", [None]),
        ("", "{label},{pixels}", ",", "012"),
        ("", "{pixels} {label}", " ", "012"),
        ("", "{name}\t{pixels}", "\t", NAMES),
        (",".join(map(str, range(37))), "{label},{pixels}", ",", "012"),
        (",label," + ",".join(map(str, range(36))), "{at},{label},{pixels}", ",", "012"),
        ("label," + ",".join(f"{y}x{x}" for y in range(6) for x in range(6)), "{label},{pixels}", ",", "012"),
        ("emotion, Usage, pixels", "{label},Training,{pixels}", " ", "012"),
        ("img_name,label,pixels", '{at}.jpg,{name},"[{pixels}]"', ", ", NAMES),
        ("pixels", "{pixels}", " ", [None]),
    ],
)
def test_tables_of_pixels(tmp_path, heading, form, between, labels):
    assert_pixels(saved(tmp_path / "a.csv", heading, form, between), labels)


def test_a_kaggle_download_gives_its_labelled_table(tmp_path):
    (root := tmp_path / "set").mkdir()
    saved(root / "test.csv", "{}", "{pixels}")
    saved(root / "train.csv", "label,{}", "{label},{pixels}")
    (root / "sample_submission.csv").write_text("ImageId,Label\n1,0\n")
    for path in (root, shutil.make_archive(root, "zip", root)):
        assert "taken from 'train.csv'" in assert_pixels(path)


def test_one_split_of_a_table_is_used(tmp_path):
    file = saved(tmp_path / "a.csv", "emotion,pixels,Usage", "{label},{pixels},PublicTest", " ")
    file.write_text(file.read_text() + f"\n1,{'7 ' * 36},Training")
    assert "test split, and ignored 1 " in assert_pixels(file)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,3", "line 62: there are 3 cells"),
        ("1" + ",x" * 36, "line 62: a pixel is no number"),
        (",5" * 36, "line 62: the image has no label"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    file = saved(tmp_path / "a.csv", "label,{}", "{label},{pixels}")
    file.write_text(file.read_text() + "\n" + row)
    with pytest.raises(InputError, match=message):
        draw(str(file), 8, 0)


@pytest.mark.parametrize("heading", ["", "label,{}"])
def test_a_bad_first_row_is_not_taken_for_a_heading(tmp_path, heading):
    file = saved(tmp_path / "a.csv", heading, "{label},{pixels}")
    first, second, *rest = file.read_text().split("\n")
    cells = second.split(",")
    cells[12] = "n/a"
    file.write_text("\n".join([first, ",".join(cells), *rest]))
    with pytest.raises(InputError, match="line 2: a pixel is no number"):
        draw(str(file), 8, 0)


def test_unclear_tables_of_pixels_are_refused(tmp_path):
    with pytest.raises(InputError, match="37 columns of pixels"):
        draw(str(saved(tmp_path / "a.csv", "label,{},pixel36", "{label},{pixels},0")), 8, 0)
    with pytest.raises(InputError, match="first column or the last"):
        draw(str(saved(tmp_path / "a.csv", "", "0,{pixels}")), 8, 0)


@pytest.mark.parametrize("file", ["i{}.png", "i{}"])
def test_a_column_for_each_of_many_classes_is_not_pixels(tmp_path, file):
    rows = [["id", *range(36)], *([file.format(at), *np.eye(36, dtype=int)[label]] for at, label in enumerate(Y))]
    rows[1:1] = [rows[1]] * 30  # sorted by class, the first lines are all alike
    (write(tmp_path, "{name}.png") / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert_read(tmp_path / "a.csv", "012")
