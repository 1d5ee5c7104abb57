"""What is drawn, and that it stays what was hashed."""

import os
import random
import shutil
import subprocess
import sys

import numpy as np
import pytest

from scanner.errors import InputError
from scanner.inputs import pixel_range, text
from scanner.inputs.candidates import draw
from scanner.inputs.decoding import decode
from scanner.subject.selection import Pool
from tests.scanner.inputs.test_layouts import NAMES, X, Y, assert_read, png, table, write

CHANGES = {
    "an image is replaced": lambda root: (root / "ant" / "i0.png").write_bytes(png(1)),
    "an image is removed": lambda root: (root / "ant" / "i0.png").unlink(),
    "an image is added": lambda root: (root / "ant" / "new.png").write_bytes(png(1)),
    "a class goes": lambda root: shutil.rmtree(root / "bee"),
    "a class comes": lambda root: shutil.copytree(root / "bee", root / "dog"),
    "a class is renamed": lambda root: (root / "cat").rename(root / "cow"),
    "everything goes": shutil.rmtree,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_the_set_is_an_error(tmp_path, change):
    drawn = draw(str(write(tmp_path / "set", "{label}/{name}.png")), 8, 0)
    (tmp_path / "set" / "reports").mkdir()
    (tmp_path / "set" / "reports" / "scan.json").write_text("{}")
    drawn.check_unchanged()
    CHANGES[change](tmp_path / "set")
    with pytest.raises(InputError, match="changed during the scan"):
        drawn.check_unchanged()


def test_a_change_to_a_table_or_an_array_is_an_error(tmp_path):
    file = table(write(tmp_path, "{name}.png") / "a.csv", "file,label", "{name}.png,{label}")
    np.savez(tmp_path / "a.npz", x=X, y=Y)
    draws = [draw(str(path), 8, 0) for path in (file, tmp_path, tmp_path / "a.npz")]
    file.write_text(file.read_text().replace("i0.png,ant", "i0.png,bee"))
    np.savez(tmp_path / "a.npz", x=X + 1, y=Y)
    for drawn in draws:
        with pytest.raises(InputError, match="changed during the scan"):
            drawn.check_unchanged()


@pytest.mark.parametrize("change", ["an image is replaced", "a class goes"])
def test_only_the_hashed_bytes_are_decoded(tmp_path, change):
    """So a change is seen even if it is undone before the scan ends."""
    drawn = draw(str(write(tmp_path, "{label}/{name}.png")), 8, 0)
    CHANGES[change](tmp_path)
    with pytest.raises(InputError, match="changed during the scan"):
        list(Pool(drawn, {"ant": 0, "bee": 1}, {}).decoded())
    with pytest.raises(InputError, match="changed during the scan"):
        pixel_range.measure(drawn.by_label["ant"] + drawn.by_label["bee"], "")


def test_a_file_that_was_not_hashed_is_never_decoded(tmp_path):
    (tmp_path / "a.png").symlink_to(tmp_path / "late")
    (item,) = draw(str(tmp_path), 8, 0).by_label[None]
    (tmp_path / "late").write_bytes(png(0))
    with pytest.raises(ValueError, match="no such file"):
        decode(item, {})


def numbered(tmp_path, numbers, seed):
    x = np.array(numbers, np.uint8)[:, None, None] * np.ones((8, 8), np.uint8)
    np.savez(tmp_path / "a.npz", x=x, y=np.zeros(len(x), int))
    drawn = draw(str(tmp_path / "a.npz"), 8, seed)
    return [int(image.max()) for image in drawn.by_label["0"]], drawn.copies


@pytest.mark.parametrize("seed", range(3))
def test_copies_are_made_up_for_and_change_no_other_draw(tmp_path, seed):
    assert numbered(tmp_path, range(200), seed) == (random.Random(seed).sample(range(200), 48), 0)
    found, copies = numbered(tmp_path, [0] * 200 + list(range(1, 100)), seed)
    assert len(found) == len(set(found)) == 48 and copies > 48
    assert numbered(tmp_path, [7] * 30, seed) == ([7], 29)


def test_dots_after_a_link_lead_where_the_system_goes(tmp_path):
    write(tmp_path / "images", "{label}/{name}.png", shift=1)
    write(tmp_path / "release" / "images", "{label}/{name}.png")
    table(tmp_path / "release" / "scripts" / "a.csv", "file,label", "../images/{label}/{name}.png,{label}")
    (tmp_path / "scripts").symlink_to(tmp_path / "release" / "scripts")
    assert_read(tmp_path / "scripts" / ".." / "images")
    assert_read(tmp_path / "scripts" / "a.csv")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_any_encoding_and_locale(tmp_path):
    root = write(tmp_path / os.fsdecode(b"caf\xe9"), "{label}/é{name}.png")
    file = table(root / "a.csv", "file,label", "{label}/é{name}.png,{label}")
    assert_read(file)
    shutil.copytree(root / "ant", root / "żuk")
    shutil.copytree(root / "ant", root / os.fsdecode(b"\xe9lan"))
    code = (
        "import sys\nfrom scanner.inputs.candidates import draw\n"
        "for path in sys.argv[1:]: print(draw(path, 8, 0).sha256)"
    )
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = subprocess.run([sys.executable, "-c", code, root, file], env=ascii_only, capture_output=True, text=True)
    assert done.stdout.split() == [draw(str(path), 8, 0).sha256 for path in (root, file)]
    assert list(draw(str(root), 8, 0).by_label) == [*NAMES, "żuk", "\udce9lan"]


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="permissions do not bind here")
@pytest.mark.parametrize("mode", [0o000, 0o644])
def test_a_folder_that_cannot_be_read_is_an_error(tmp_path, mode):
    file = table(write(tmp_path, "{label}/{name}.png") / "a.csv", "file,label", "{label}/{name}.png,{label}")
    (tmp_path / "bee").chmod(mode)
    try:
        for path in (tmp_path, file):
            with pytest.raises(InputError, match=r"cannot read .*bee"):
                draw(str(path), 8, 0)
    finally:
        (tmp_path / "bee").chmod(0o755)


def test_a_class_folder_that_is_a_dangling_link_is_an_error(tmp_path):
    (write(tmp_path, "{label}/{name}.png") / "dog").symlink_to(tmp_path / "unmounted")
    with pytest.raises(InputError, match="dog is a link to nothing"):
        draw(str(tmp_path), 8, 0)


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_too_many_rows_are_refused_before_they_are_parsed(tmp_path, monkeypatch, name):
    (tmp_path / name).write_bytes(b"a,1\n" * 5_000_000)
    monkeypatch.setattr(text, "clean", None)
    with pytest.raises(InputError, match="limit of 5,000,000 lines"):
        draw(str(tmp_path / name), 8, 0)
