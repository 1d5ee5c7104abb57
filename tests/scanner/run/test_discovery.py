import errno
import glob
import os
import random
from pathlib import Path

import pytest

from scanner.run import patterns
from scanner.run.discovery import discover


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(name)


def kinds(*arguments):
    return {f.name: "error" if f.problem else "skipped" if f.skipped else "model" for f in discover(arguments)}


def test_each_model_is_found_once():
    touch("a/m.onnx", "a/b/M[1].ONNX", "a/._m.onnx", "a/m.onnx.data")
    os.symlink(".", "a/loop")
    found = discover(["a", "a/m.*", "a/b/M[1].ONNX", "a/**/*.onnx", "a/loop/m.onnx", "nothing/*"])
    assert [(f.name, bool(f.problem)) for f in found] == [
        ("a/b/M[1].ONNX", False),
        ("a/m.onnx", False),
        ("nothing/*", True),
    ]


@pytest.mark.parametrize("argument", ["zoo", "zoo/*", "zoo/**"])
def test_what_looks_like_a_model_is_named_with_a_reason(argument):
    reasons = {"a.pt": "PyTorch", "b.H5": "Keras", "d.pth.tar": "PyTorch", "e.tflite": "Lite", "f.onnx.gz": "archive"}
    reasons |= {"g.zip": "archive", "h.tar.xz": "archive", "i.onnx.1": "Rename", "j.onnx.dvc": "dvc pull"}
    plain = ["m.onnx", "c.mlpackage/weights", "weights.bin", "notes.md", "t.csv.gz", "t10k-idx3-ubyte.gz"]
    touch(*(f"zoo/{name}" for name in [*reasons, *plain]))
    skipped = {Path(f.name).name: f.skipped for f in discover([argument]) if f.skipped}
    assert skipped.keys() == {*reasons, "c.mlpackage"}
    assert all(reason in skipped[name] for name, reason in reasons.items())


def test_a_hidden_folder_is_named_if_it_holds_a_model():
    touch("zoo/m.onnx", "zoo/.old/v1/m.onnx", "zoo/.git/HEAD")
    assert kinds("zoo") == {"zoo/m.onnx": "model", "zoo/.old": "skipped"}
    assert kinds("zoo/.old") == {"zoo/.old/v1/m.onnx": "model"}


def test_an_argument_with_only_other_formats_is_an_error():
    touch("zoo/a.pt")
    assert kinds("zoo") == {"zoo/a.pt": "skipped", "zoo": "error"}
    assert "torch.onnx.export" in discover(["zoo"])[-1].problem


@pytest.mark.parametrize("argument", ["scripts/../m.onnx", "scripts/../*.onnx", "scripts/.."])
def test_a_step_up_from_a_link_goes_where_the_system_goes(argument):
    touch("m.onnx", "release/m.onnx", "release/scripts/run.sh")
    os.symlink("release/scripts", "scripts")
    first, second = discover([argument, "m.onnx"])
    assert [Path(f.location).read_text() for f in (first, second)] == ["release/m.onnx", "m.onnx"]
    assert patterns.matches(first.name, "release/*.onnx", Path()) and not patterns.matches(
        first.name, "./m.onnx", Path()
    )


@pytest.mark.parametrize("argument", ["zoo", "zoo/*", "zoo/**/*.onnx", "zoo/*/*.onnx", "zoo/*/m.onnx"])
@pytest.mark.parametrize("mode", [0o644, 0o000])
def test_a_folder_that_cannot_be_read_is_an_error(monkeypatch, argument, mode):
    """Root may read anything, so the refusals are those that the system gives to anyone else."""
    touch("zoo/open/m.onnx", "zoo/locked/m.onnx", "zoo/locked/deeper/m.onnx")

    def refusing(real, itself):
        def call(path, *others, **options):
            if str(path).startswith("zoo/locked/") or (itself and str(path) == "zoo/locked"):
                raise PermissionError(errno.EACCES, "Permission denied")
            return real(path, *others, **options)

        return call

    for name in ("stat", "lstat", "listdir"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name), itself=name == "listdir" and not mode))
    assert kinds(argument) == {"zoo/locked": "error", "zoo/open/m.onnx": "model"}


@pytest.mark.parametrize("argument", ["zoo", "zoo/*", "zoo/**/*.onnx", "zoo/*/m.onnx"])
def test_a_dangling_link_that_may_be_a_folder_is_an_error(argument):
    touch("zoo/v1/m.onnx")
    os.symlink("/unmounted/models", "zoo/v2.1")
    os.symlink("gone.txt", "zoo/notes.txt")
    assert kinds(argument) == {"zoo/v1/m.onnx": "model", "zoo/v2.1": "error"}


def test_a_glob_finds_the_models_that_pythons_glob_does():
    rng = random.Random(0)
    for _ in range(30):
        touch("/".join([*rng.choices(["a", "b", "ab", ".h"], k=rng.randrange(4)), rng.choice(["m.onnx", "n.onnx"])]))
    for _ in range(200):
        parts = rng.choices(["a", "*", "**", "?b", "[ab]", ".*", "."], k=rng.randrange(4))
        pattern = "/".join([*parts, rng.choice(["*.onnx", "m.onn?"])])
        found = {os.path.normpath(name) for name, kind in kinds(pattern).items() if kind == "model"}
        assert found == set(map(os.path.normpath, glob.glob(pattern, recursive=True))), pattern


@pytest.mark.parametrize(
    ("name", "fits"), [("m.onnx", True), ("a/b/m.onnx", True), ("custom.onnx", False), ("a/custom.onnx", False)]
)
def test_two_stars_in_a_pattern_stand_for_whole_folders(name, fits):
    assert patterns.matches(name, "**/m.onnx", Path()) == fits
