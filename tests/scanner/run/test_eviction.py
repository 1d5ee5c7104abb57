import os
import time
from pathlib import Path

import pytest

from scanner.run.checkpoints import eviction


@pytest.fixture(autouse=True)
def small_cache(monkeypatch):
    monkeypatch.setattr(eviction, "_MOST_BYTES", 400)


def stored(entry, days):
    entry.mkdir()
    (entry / "model.onnx").write_bytes(bytes(100))
    os.utime(entry, (time.time() - days * 86400,) * 2)
    return entry


@pytest.mark.parametrize(
    ("needed", "fits", "left"), [(0, True, "abcd"), (100, True, "acd"), (200, True, "cd"), (300, False, "cd")]
)
def test_the_least_recently_used_go_first_and_todays_never(tmp_path, needed, fits, left):
    for letter, days in zip("abcd", (2, 9, 0.9, 0), strict=True):
        stored(tmp_path / (letter * 64), days)
    assert eviction.make_room(tmp_path, needed) == fits
    assert sorted(path.name for path in tmp_path.iterdir()) == [letter * 64 for letter in left]


def test_nothing_makes_way_for_an_export_that_can_never_fit(tmp_path):
    entry = stored(tmp_path / ("a" * 64), 9)
    assert not eviction.make_room(tmp_path, 401) and entry.exists()


def test_what_a_killed_run_left_goes_and_other_peoples_files_stay(tmp_path):
    stored(eviction.partial_in(tmp_path), 2)
    kept = {stored(eviction.partial_in(tmp_path), 0), stored(tmp_path / "holiday", 900)}
    assert eviction.make_room(tmp_path, 0) and set(tmp_path.iterdir()) == kept
    assert not eviction.make_room(tmp_path, 400) and set(tmp_path.iterdir()) == kept


def test_an_export_that_is_opened_while_it_is_dropped_comes_back(tmp_path, monkeypatch):
    entry, rename = stored(tmp_path / ("a" * 64), 9), Path.rename

    def opened_first(path, to):
        eviction.mark_used(entry)
        return rename(path, to)

    monkeypatch.setattr(Path, "rename", opened_first)
    assert not eviction.make_room(tmp_path, 400) and (entry / "model.onnx").exists()
