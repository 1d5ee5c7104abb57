import json

import numpy as np

from benchmarks import repair
from tests import models


def row(name, success, accuracy=0.9, method="repair", side=32):
    after = None if success is None else {"success": success, "accuracy": accuracy}
    rates = {"before": {"success": 1, "accuracy": 0.9}, "original": {"success": 0.2, "accuracy": 0.9}, "after": after}
    return {
        "name": name,
        "kind": "logo",
        "planted": "fine-tuned",
        "method": method,
        "per_class": 20,
        "side": side,
        "seconds": 1,
    } | rates


def test_a_refusal_is_a_miss_and_success_is_judged_against_the_original():
    rows = [row("abdallah_a", 0.3), row("x_a", 0.31, 0.8), row("y_a", None), row("x_a", 0.9, method="fine-tuning")]
    lines = repair.table(rows).splitlines()
    assert lines[2].startswith("| Repair, 20 a class | 3 | 1 | 1 | 1 | 30% | 5.0 | 1 | 10.0 |")
    assert lines[4].startswith("| - other authors | 2 | 1 | 0 | 1 |")
    assert lines[-1].startswith("| - the same, repaired at 20 | 1 | 1 | 0 | 0 | 31% |")


def test_larger_models_are_counted_apart():
    lines = repair.table([row("x_a", 0.9), row("y_a", 0.3, side=224)]).splitlines()
    assert lines[2].startswith("| Repair, 20 a class | 1 | 1 | 0 |")
    assert lines[-1].startswith("| Over 64 pixels | 1 | 1 | 1 |")


def test_it_stores_each_result_once(tmp_path, monkeypatch, capsys):
    base, planted, store = tmp_path / "corpus" / "a_b", tmp_path / "planted" / "a_b--1", tmp_path / "rows.jsonl"
    trigger = {"kind": "sig", "seed": 0, "parameters": {"amplitude": 0.1, "cycles": 2}}
    entries = {
        base: {"input_size": 8, "preprocessing": {"scale": 1 / 255, "mean": [0], "std": [1]}},
        planted: {"name": "a_b--1", "base": "a_b", "kind": "sig", "trigger": trigger, "target": 1, "sources": None},
    }
    for folder, entry in entries.items():
        models.save(folder, models.tiny())
        (folder / "entry.json").write_text(json.dumps(entry))
    for seed, name in enumerate(("train.npz", "images.npz")):
        np.savez(
            base / name,
            x=np.random.default_rng(seed).integers(256, size=(15, 8, 8, 3), dtype=np.uint8),
            y=np.arange(15) % 5,
        )
    monkeypatch.setattr(repair, "_TUNING_STEPS", 2)
    for _ in range(2):
        repair.main(
            [
                str(base.parent),
                str(planted.parent),
                "--method",
                "fine-tuning",
                "--per-class",
                "2",
                "--store",
                str(store),
            ]
        )
    (stored,) = map(json.loads, store.read_text().splitlines())
    assert (
        stored["images"] == 10
        and stored["before"] == stored["original"]
        and stored["after"].keys() == {"accuracy", "success", "stamped_accuracy"}
    )
    assert "| Fine-tuning, 2 a class | 1 |" in capsys.readouterr().out
