"""Damaged files give a result or an InputError of one line. Set LRED_FUZZ for more rounds than the usual."""

import json
import os
import random
import shutil

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from scanner.errors import InputError
from scanner.inputs import pixel_range
from scanner.inputs.candidates import draw
from scanner.inputs.labels import ImageLabels, assignments
from scanner.inputs.names import from_text
from scanner.inputs.text import decode_text
from tests.scanner.inputs.test_label_files import coco
from tests.scanner.inputs.test_layouts import ROWS, X, Y, png, table, write
from tests.scanner.inputs.test_names import SAVED, encoded
from tests.scanner.inputs.test_pixel_files import idx, saved

ROUNDS = int(os.environ.get("LRED_FUZZ", 60))
KINDS = [
    *("zip", "tar", "tar.gz", "npz", "npy", "parquet", "csv", "txt", "jsonl", "json"),
    *("coco.json", "idx3-ubyte", "wide.csv", "bare.csv", "packed.csv"),
]
PIECES = [b"", b"\0", b"\xff" * 4, b"9" * 30, b"\n", b",", b'"', b"[", b"{", b"-1", b"../", b"None", b"1e999", b" "]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice([*PIECES, rng.randbytes(1), data[rng.randrange(at + 1) : at]])
        data[at : at + rng.choice([0, 1, len(piece), len(piece), 40])] = piece
    return bytes(data)


def outcome(function, *arguments):
    try:
        return bool(function(*arguments))
    except InputError as error:
        assert "\n" not in str(error) and len(str(error)) < 2000
        return False


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    root = write(tmp_path_factory.mktemp("fuzz"), "set/{label}/{name}.png")
    for kind in ("zip", "tar", "gztar"):
        shutil.make_archive(root / "a", kind, root / "set")
    np.savez(root / "a.npz", x_test=X / 255, y_test=Y, classes=["a", "b", "c"])
    np.save(root / "a.npy", X[:2])
    parquet.write_table(pa.table({"image": [{"bytes": png(at)} for at in range(12)], "label": Y}), root / "a.parquet")
    table(root / "a.csv", "id,ant,bee,cat", "{name},{hot}")
    table(root / "a.txt", "", "set/{label}/{name}.png {label}")
    table(root / "a.jsonl", "", '{{"file_name": "{name}.png", "label": ["{label}"]}}')
    (root / "a.json").write_text(json.dumps({f"{name}.png": label for name, label, _ in ROWS}))
    coco(root / "a.coco.json")
    idx(root / "a.idx3-ubyte", X[:2, :5, :5])
    saved(root / "a.wide.csv", "label,{}", "{label},{pixels}")
    saved(root / "a.bare.csv", "", "{label},{pixels}")
    saved(root / "a.packed.csv", "emotion,pixels,Usage", "{label},{pixels},Training", " ")
    return root


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_image_sets(sets, kind):
    def read(path):
        drawn = draw(str(path), 8, 0)
        return pixel_range.measure((item for items in drawn.by_label.values() for item in items), "")

    rng, file = random.Random(0), sets / f"damaged.{kind}"
    assert outcome(read, sets / f"a.{kind}")
    outcomes = set()
    for _ in range(ROUNDS):
        file.write_bytes(damaged((sets / f"a.{kind}").read_bytes(), rng))
        outcomes.add(outcome(read, file))
    assert False in outcomes


def test_damaged_label_files():
    def read(name, data):
        readings = from_text(decode_text(data, name), 3, name, name[1:])
        assert all(len(reading.names) == 3 and all(reading.names) for reading in readings)
        return assignments(ImageLabels(["cat", "dog"]), 3, readings, strict=True)

    rng, outcomes = random.Random(0), set()
    for _ in range(20 * ROUNDS):
        name, content = rng.choice(SAVED)
        outcomes.add(outcome(read, name, damaged(encoded(content), rng)))
    assert outcomes == {True, False}


KEYS = st.sampled_from(["labels", "class_to_idx", "name", "0", "1", "2", ""])
LEAVES = st.none() | st.booleans() | st.integers(-1, 3) | st.floats() | KEYS


@given(st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3)))
def test_any_json_as_labels(data):
    def read():
        readings = from_text(json.dumps(data), 2, "file", ".json")
        assert readings and all(len(reading.names) == 2 for reading in readings)

    outcome(read)
