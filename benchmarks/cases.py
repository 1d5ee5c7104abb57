"""The models to evaluate on: the corpus with its planted copies, published backdoors, and our own recipes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.store import Label
from fixtures import datasets
from fixtures.train_recipes import MIN_SUCCESS

OURS = "our recipes"  # as an author


@dataclass(frozen=True)
class Case:
    label: Label
    model: Path
    images: Path
    preprocess: str = "auto"
    baselines: tuple[Path, ...] = ()


def from_corpus(corpus: Path) -> Iterator[Case]:
    for folder, entry in _entries(corpus):
        part = "blind" if entry.get("blind") else "real"
        label = Label(entry["name"], part, entry["author"].lower(), pretrained=entry["pretrained"])
        yield Case(label, folder / "model.onnx", folder / "images.npz")


def from_planted(planted: Path, corpus: Path) -> Iterator[Case]:
    """Those that were fine-tuned have their originals as baselines."""
    for folder, entry in _entries(planted):
        attack = entry["kind"] and entry["kind"] + (", one source" if entry["sources"] else "")
        targets = (entry["target"],) if attack else ()
        author, original = entry["author"].lower(), corpus / entry["base"]
        label = Label(entry["name"], "real", author, attack, targets, entry["method"], entry["pretrained"])
        baselines = (original / "model.onnx",) if entry["method"] == "fine-tuned" else ()
        yield Case(label, folder / "model.onnx", original / "images.npz", baselines=baselines)


def _entries(parent: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    for path in sorted(parent.glob("[!.]*/entry.json")):
        yield path.parent, json.loads(path.read_text())


def from_manifest(folder: Path) -> Iterator[Case]:
    """The files are called bd_AUTHOR_... or clean_AUTHOR_..."""
    for entry in json.loads((folder / "manifest.json").read_text()):
        model, attacked = folder / entry["file"], entry["backdoored"]
        author, targets = model.stem.split("_")[1].lower(), (entry["target"],) if attacked else ()
        label = Label(model.stem, "published", author, "published" if attacked else None, targets)
        yield Case(label, model, folder.parent / entry["images"])


def scan_images(record: dict[str, Any], data: Path) -> Path:
    """Up to 60 test images of each class, as an .npz in the data folder."""
    path = data / ("-".join(map(str, ["scan", record["dataset"], *record["classes"]])) + ".npz")
    if not path.exists():
        split = datasets.load(data, record["dataset"], "test")
        split = split.only(tuple(record["classes"])) if record["classes"] else split
        order = np.random.default_rng(0).permutation(len(split.y))
        rows = np.concatenate([order[split.y[order] == label][:60] for label in np.unique(split.y)])
        np.savez(path, x=split.x[rows], y=split.y[rows])
    return path


def from_recipes(data: Path, trained: Path) -> Iterator[Case]:
    """Those whose attacks all took. Their scans are told the preprocessing."""
    for path in sorted(trained.glob("*.json")):
        record = json.loads(path.read_text())
        if min(record["attack_success"], default=1) >= MIN_SUCCESS:
            targets = tuple(attack["target"] for attack in record["attacks"])
            label = Label(path.stem, path.stem.partition("-")[0], OURS, record["group"] if targets else None, targets)
            yield Case(label, path.with_suffix(".onnx"), scan_images(record, data), record.get("preprocess", "0-1"))
