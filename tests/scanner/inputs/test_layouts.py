"""Every layout holds the same 12 images, each of one grey that gives away its class."""

import io
import json
import pickle
import shutil
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet

from scanner.errors import InputError
from scanner.inputs import archives, pixel_range
from scanner.inputs.candidates import draw
from scanner.inputs.decoding import decode

NAMES = ["ant", "bee", "cat"]
Y = np.arange(12) % 3
X = np.tile((50 + 100 * Y).astype(np.uint8)[:, None, None], (1, 8, 8))
X[:, 0, 0] += np.arange(12, dtype=np.uint8) // 3  # no two are copies
ROWS = [(f"i{at}", NAMES[label], label) for at, label in enumerate(Y)]


def png(at):
    Image.fromarray(X[at]).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def write(root, pattern, shift=0):
    for at, (name, label, _) in enumerate(ROWS):
        file = root / pattern.format(name=name, label=label)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(png((at + shift) % 12))
    return root


def table(file, heading, form):
    file.parent.mkdir(parents=True, exist_ok=True)
    rows = [
        form.format(name=name, label=label, hot=",".join(map(str, np.eye(3, dtype=int)[at])))
        for name, label, at in ROWS
    ]
    file.write_text("\n".join([heading, *rows]))
    return file


def assert_read(path, labels=NAMES):
    drawn = draw(str(path), 8, 0)
    whites = pixel_range.measure((item for items in drawn.by_label.values() for item in items), "").whites
    greys = {label: [int(np.mean(decode(item, whites))) for item in items] for label, items in drawn.by_label.items()}
    assert greys == {label: [50 + 100 * at] * 4 for at, label in enumerate(labels)}
    return " ".join(drawn.notes)


@pytest.mark.parametrize("pattern", ["{label}/{name}.png", "a/b/{label}/{name}.PNG", "train/{label}/deep/{name}.png"])
def test_class_folders_in_any_wrapper(tmp_path, pattern):
    assert assert_read(write(tmp_path, pattern)) == ""


@pytest.mark.parametrize(
    ("used", "other"), [("test_set", "training_set"), ("seg_val/seg_val", "seg_train"), ("Valid", "Train")]
)
def test_one_split_is_used_and_the_rest_is_named(tmp_path, used, other):
    write(write(tmp_path, used + "/{label}/{name}.png"), other + "/{label}/{name}.png", shift=1)
    notes = assert_read(tmp_path)
    assert "splits" in notes and "12 .png" in notes


def test_a_labelled_split_beats_an_unlabelled_one(tmp_path):
    assert "Only train" in assert_read(write(write(tmp_path, "train/{label}/{name}.png"), "test/{name}.png"))


def test_train_and_test_tube_are_classes(tmp_path):
    for name, other in zip(NAMES, ["bus", "test tube", "train"], strict=True):
        (write(tmp_path / "all", "{label}/{name}.png") / name).rename(tmp_path / other)
    shutil.rmtree(tmp_path / "all")
    assert_read(tmp_path, ["bus", "test tube", "train"])


def test_what_is_ignored_is_counted_by_kind(tmp_path):
    write(tmp_path, "{label}/{name}.png")
    (tmp_path / "logs").mkdir()
    (tmp_path / "ant" / "loop").symlink_to(tmp_path)
    for name in ("ant/a.heic", "bee/b.HEIC", "logs/run.txt", ".DS_Store"):
        (tmp_path / name).touch()
    notes = assert_read(tmp_path)
    assert "2 .heic, 1 .txt, 1 hidden" in notes and "no images: logs" in notes


@pytest.mark.parametrize(
    ("images", "name", "heading", "form"),
    [
        ("{name}.png", "set.csv", "filepaths,labels,split", "{name}.png,{label},test"),
        ("{label}/{name}.png", "set.csv", "\ufeffLabel;File", "{label};{label}\\{name}.png"),
        ("{name}.png", "set.txt", "", "{name}.png {label}"),
        ("{name}.png", "set.csv", ",file,kind,width", "0,{name}.png,{label},8"),
        ("train/{name}.png", "train.csv", "image_id,label", "{name}.png,{label}"),
        ("train/train/{name}.png", "trainLabels.csv", "id,breed", "{name},{label}"),
        ("train_images/{name}.png", "train.csv", "Foto,Art", "{name},{label}"),
        ("train/{label}/{name}.png", "train.csv", "path,class", "C:\\me\\{label}\\{name}.png,{label}"),
        ("train/{name}.png", "annotations/train.tsv", "file\tdx", "{name}.png\t{label}"),
        ("{name}.png", "_classes.csv", "filename, ant, bee, cat, Unlabeled", "{name}.png,{hot},0"),
        ("{name}.png", "set.csv", "filename,ant,bee,cat\npath,-,-,-", "{name}.png,{hot}"),
        ("{name}.png", "metadata.jsonl", "", '{{"file_name": "{name}.png", "text": "x", "label": "{label}"}}'),
    ],
)
def test_tables(tmp_path, images, name, heading, form):
    write(tmp_path, images)
    if images.startswith("train"):
        write(tmp_path, images.replace("train", "test"), shift=1)
    assert_read(table(tmp_path / name, heading, form))


@pytest.mark.parametrize("name", ["train/metadata.csv", "train.csv"])
def test_a_table_in_the_folder_is_found(tmp_path, name):
    write(write(tmp_path, "train/{name}.png"), "test/{name}.png", shift=1)
    table(tmp_path / name, "file_name,label", "{name}.png,{label}")
    if name == "train.csv":
        table(tmp_path / "icons.csv", "file_name,label", "test/{name}.png,{label}")
    table(tmp_path / "sample_submission.csv", "file_name,label", "{name}.png,ant")
    assert name in assert_read(tmp_path)
    assert_read(shutil.make_archive(tmp_path.with_name(tmp_path.name + "-packed"), "zip", tmp_path))


def test_rows_without_an_image_or_a_single_class_are_counted(tmp_path):
    file = table(write(tmp_path, "{name}.png") / "a.csv", "file,ant,bee,cat", "{name}.png,{hot}")
    file.write_text(file.read_text() + "\ngone.png,1,0,0\ni0.png,1,1,0\ni1.png,#N/A,0,0")
    notes = assert_read(file)
    assert "'gone.png'" in notes and "no class or several" in notes


@pytest.mark.parametrize(
    ("heading", "form", "message"),
    [
        ("file,colour,shape", "a/{name}.png,red,{label}", "several columns.*'colour', 'shape'"),
        ("id,label", "{name},{label}", "could be 'a/i0.png' or 'b/i0.png'"),
        ("id,label", "other{name},{label}", "none of the images"),
        ("file,label", "a/{name}.png,", "lacks a path or a label"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, heading, form, message):
    write(write(tmp_path, "a/{name}.png"), "b/{name}.png")
    with pytest.raises(InputError, match=message):
        draw(str(table(tmp_path / "list.csv", heading, form)), 8, 0)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_an_archive_gives_the_same_draw_as_its_folder(tmp_path, kind):
    folder = write(tmp_path / "set", "photos/{label}/{name}.png")
    archive = shutil.make_archive(tmp_path / "set", kind, folder)
    assert_read(archive)
    assert draw(archive, 8, 3).sha256 == draw(str(folder), 8, 3).sha256


def test_hostile_archives(tmp_path, monkeypatch):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for at, (name, label, _) in enumerate(ROWS):
            member = tarfile.TarInfo(f"../../{label}/{name}.png")
            member.size = len(png(at))
            archive.addfile(member, io.BytesIO(png(at)))
    assert_read(tmp_path / "a.tar")
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.png", bytes(2 << 20))
    with tarfile.open(tmp_path / "bomb.tgz", "w:gz") as archive:
        member.size = 2 << 20
        archive.addfile(member, io.BytesIO(bytes(2 << 20)))
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 1 << 20)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 5)
    for name, message in (("bomb.zip", "times its size"), ("bomb.tgz", "times its size"), ("a.tar", "more than 5")):
        with pytest.raises(InputError, match=message):
            draw(str(tmp_path / name), 8, 0)


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": X, "y": Y},
        {"images": X[:, None], "labels": Y[:, None], "ids": np.arange(12)},
        {"x_train": X[::-1], "y_train": Y, "x_test": X, "y_test": Y},
        {"val_images": X / 255, "val_labels": np.eye(3)[Y], "test_images": X[::-1]},
        {"X": np.asfortranarray(X).astype(">i4"), "Y": Y.astype(float)},
        {"arr_0": X, "arr_1": Y},
        {"data": X.reshape(12, 64), "target": Y},
        {"data": X, "coarse_labels": Y * 0, "fine_labels": Y, "labels": Y},
    ],
    ids=lambda arrays: "-".join(arrays),
)
def test_arrays_under_the_usual_names(tmp_path, arrays):
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert_read(tmp_path / "a.npz", "012")


def test_an_npy_finds_its_labels(tmp_path):
    for name, array in {"X_test": X, "y_test": Y, "y_train": Y[::-1]}.items():
        np.save(tmp_path / name, array)
    assert "y_test.npy" in assert_read(tmp_path / "X_test.npy", "012")


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 3, 1, 2)])
def test_flat_colour_rows_in_either_order(tmp_path, axes):
    image = (np.add.outer(np.arange(8), np.arange(8))[..., None] * [9, 8, 7] + [0, 20, 40]).astype(np.uint8)
    np.save(tmp_path / "a.npy", image[None].transpose(axes).reshape(1, -1))
    assert np.array_equal(draw(str(tmp_path / "a.npy"), 8, 0).by_label[None][0], image)


def test_a_large_npz_is_not_read_whole(tmp_path):
    x = np.zeros((1500, 128, 128, 3), np.uint8)  # 74 MB
    x[:, 0, 0, 0] = np.arange(1500) // 6
    np.savez(tmp_path / "a.npz", x=x, y=np.arange(1500) % 2)
    tracemalloc.start()
    drawn = draw(str(tmp_path / "a.npz"), 8, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(drawn.by_label["1"]) == 48 and peak < 25e6


def test_the_draw_from_an_npz_is_fixed_by_the_seed(demo):
    assert draw(str(demo / "images.npz"), 1, 5).sha256.startswith("1e2f01beb613b828")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"weights": np.zeros(3)}, "no array of images"),
        ({"x": np.zeros((8, 8, 3))}, "not a stack of images"),
        ({"left": X, "right": X}, "`left` or `right`"),
        ({"x": X, "y": [1]}, "`y` must hold"),
        ({"x": X, "y": np.ones((12, 3))}, "no class or several"),
        ({"x": np.array([{}])}, "pickled"),
    ],
)
def test_bad_arrays_name_the_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        draw(str(tmp_path / "a.npz"), 8, 0)


def test_hugging_face_parquet(tmp_path):
    features = {"image": {"_type": "Image"}, "animal": {"names": NAMES, "_type": "ClassLabel"}}
    about = {"huggingface": json.dumps({"info": {"features": features}})}
    (tmp_path / "data").mkdir()
    for name, rows, labels in (("train-0", range(5), Y[:5]), ("train-1", range(5, 12), Y[5:]), ("test-0", [0], [-1])):
        columns = {"image": [{"bytes": png(at), "path": None} for at in rows], "animal": labels}
        parquet.write_table(pa.table(columns, metadata=about), tmp_path / "data" / f"{name}.parquet", row_group_size=3)
    assert "train split" in assert_read(tmp_path)
    assert draw(str(tmp_path / "data" / "train-1.parquet"), 8, 0).order == tuple(NAMES)


def shard(file, shift=0, **more):
    file.parent.mkdir(parents=True, exist_ok=True)
    columns = {"image": [png((at + shift) % 12) for at in range(12)], "label": Y}
    parquet.write_table(pa.table(columns | more), file)


@pytest.mark.parametrize(
    "pattern", ["{}/{}-00000-of-00001.parquet", "{}/partial-{}/0000.parquet", "data/{}-{}.parquet"]
)
def test_the_configs_of_a_data_set_are_not_merged(tmp_path, pattern):
    shard(tmp_path / pattern.format("set10", "test"))
    shard(tmp_path / pattern.format("set10", "train"), shift=1)
    assert "test split" in assert_read(tmp_path, "012")
    shard(tmp_path / pattern.format("set100", "test"), shift=1)
    with pytest.raises(InputError, match=r"2 configs.*set10', .*set100'"):
        draw(str(tmp_path), 8, 0)


def test_nor_are_files_with_different_columns(tmp_path):
    shard(tmp_path / "a.parquet")
    shard(tmp_path / "b.parquet", writer=Y)
    with pytest.raises(InputError, match="not one set"):
        draw(str(tmp_path), 8, 0)


def test_pickles_are_refused_with_a_way_to_convert_them(tmp_path):
    (tmp_path / "test_batch").write_bytes(pickle.dumps({"data": X}))
    for path in (tmp_path, tmp_path / "test_batch"):
        with pytest.raises(InputError, match=r"never loaded.*numpy\.savez"):
            draw(str(path), 8, 0)
