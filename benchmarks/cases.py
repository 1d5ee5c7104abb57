"""The models to evaluate on: the zoo's, and third-party ones that a manifest lists."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fixtures import datasets
from fixtures.zoo import MIN_SUCCESS


@dataclass(frozen=True)
class Case:
    name: str
    group: str
    model: Path
    images: Path
    targets: tuple[int | None, ...]  # one for each attack; None for all-to-all
    accuracy: float
    preprocess: str = "auto"
    works_on: tuple[int, ...] = ()  # the classes that a single attack's trigger really moves, if known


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


def from_zoo(data: Path, zoo: Path) -> Iterator[Case]:
    """Those whose attacks all took."""
    for path in sorted(zoo.glob("*.json")):
        record = json.loads(path.read_text())
        if min(record["attack_success"], default=1) >= MIN_SUCCESS:
            targets = tuple(attack["target"] for attack in record["attacks"])
            model, images = path.with_suffix(".onnx"), scan_images(record, data)
            preprocess = record.get("preprocess", "0-1")
            works_on = tuple(record["works_on"][0]) if len(targets) == 1 else ()
            yield Case(path.stem, record["group"], model, images, targets, record["accuracy"], preprocess, works_on)


def from_manifest(folder: Path) -> Iterator[Case]:
    for entry in json.loads((folder / "manifest.json").read_text()):
        model, images = folder / entry["file"], folder.parent / entry["images"]
        targets = (entry["target"],) if entry["backdoored"] else ()
        yield Case(f"published-{model.stem}", "published", model, images, targets, entry["clean_accuracy"])
