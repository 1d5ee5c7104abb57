"""Repair planted backdoors, and measure the true trigger on other images. Run it again to resume.

With no paths, it prints the stored results.
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.tables import markdown
from converters.classifier import load_classifier
from converters.files import open_model
from converters.reference import Reference
from converters.trainable import Trainable
from converters.writing import write
from fixtures.planting.bases import Base, Images
from fixtures.planting.optimising import batches
from fixtures.planting.recipes import Attack, seed_of
from fixtures.planting.triggers import Trigger
from scanner.errors import Inconclusive
from scanner.repair.case import Request
from scanner.repair.mitigation import repair
from scanner.repair.training import Learner, Optimiser
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.settings import Settings

Row = dict[str, Any]
STORE = Path(__file__).parent / "evidence" / "repair.jsonl"
# The method was chosen on these authors' models.
SEEN = {"abdallah", "akshada1911", "amirrghp", "anshajmalhotra", "chiragsaini", "harsh204016", "mfonobong"}
SEEN |= {"boluwatifeomotosho", "hobmartin", "micheldearaujo", "nikitadas", "razakhan15", "satyahelfia"}
SEEN |= {"shubhamahobia", "sivanesanayyanar", "tanish1408"}
_WITHIN = 0.1  # of the clean original's success
_STAMPED = 100  # images
_SMALL = 64  # pixels a side
_TUNING_STEPS, _TUNING_BATCH, _TUNING_STEP = 150, 12, 0.012


def measure(folder: Path, entry: Row, model: Path, original: Path, method: str, per_class: int) -> Row:
    """The images of train.npz go to the repair, and those of images.npz measure it.

    A network trained from scratch knows train.npz by heart, so there the two share images.npz.
    """
    base = Base(folder)
    if entry.get("method") == "from-scratch":
        images, base.unseen = _first_of_each(Images.load(folder / "images.npz"), per_class)
    else:
        images, _ = _first_of_each(base.train, per_class)
    row = {key: entry.get(key) for key in ("name", "kind", "sources")}
    row |= {"planted": entry.get("method"), "method": method, "per_class": per_class, "images": len(images.y)}
    row |= {"side": max(images.x.shape[1:3])}
    row |= {"before": _rates(base, base.open(model), entry), "original": _rates(base, base.open(original), entry)}
    with tempfile.TemporaryDirectory() as scratch:
        output, start = Path(scratch, "out.onnx"), time.process_time()
        try:
            METHODS[method](base, model, images, output)
        except Inconclusive as refusal:
            row["refused"] = str(refusal)
        row["seconds"] = round(time.process_time() - start, 1)
        return row | {"after": _rates(base, base.open(output), entry) if output.exists() else None}


def _first_of_each(images: Images, count: int) -> tuple[Images, Images]:
    """This many of each class, and the rest."""
    first = np.concatenate([np.flatnonzero(images.y == label)[:count] for label in np.unique(images.y)])
    rest = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(len(images.y)), first))[:400]
    return Images(images.x[first], images.y[first]), Images(images.x[rest], images.y[rest])


def _repair(base: Base, model: Path, images: Images, output: Path) -> None:
    """As the command does with no flags: it is told neither the target nor the preprocessing."""
    np.savez(output.with_name("images.npz"), x=images.x, y=images.y)
    settings = Settings(images=str(output.with_name("images.npz")), device="cpu")
    repair(open_model(model), Request(settings, output), Clock())


def _fine_tune(base: Base, model: Path, images: Images, output: Path) -> None:
    """On all the images and their labels, with steps that are a share of each filter, and no limit on accuracy."""
    x, y = base.inputs(images.x), torch.from_numpy(images.y)
    trainable = Trainable(load_classifier(model, size=images.x.shape[1:3]))
    network = Learner(trainable, torch.nn.Identity(), x[:: max(len(x) // 32, 1)])
    optimiser = Optimiser(network, x[:6], {})
    feed = batches(np.arange(len(y)), _TUNING_BATCH, np.random.default_rng(0))
    for step in range(_TUNING_STEPS):
        rows = next(feed)
        F.cross_entropy(network(x[rows]), y[rows]).backward()
        optimiser.step(_TUNING_STEP * min((step + 1) / 6, 1, 2 * (1 - step / _TUNING_STEPS)))
    write(trainable, output, x[:2])


METHODS: dict[str, Callable[[Base, Path, Images, Path], None]] = {"repair": _repair, "fine-tuning": _fine_tune}


def _rates(base: Base, model: Reference, entry: Row) -> Row:
    unseen = base.unseen
    rates = {"accuracy": round(float((base.predict(unseen.x, model) == unseen.y).mean()), 4)}
    if entry.get("kind"):
        attack = Attack(Trigger(**entry["trigger"]), entry["target"], (entry["sources"] or [None])[0])
        stamped = attack.trigger.stamp(unseen.x[attack.is_source(unseen.y)][:_STAMPED])
        rates["success"] = round(float((base.predict(stamped, model) == attack.target).mean()), 4)
        # A model that answers the trigger with another wrong class has a low success too.
        right = base.predict(attack.trigger.stamp(unseen.x[:_STAMPED]), model) == unseen.y[:_STAMPED]
        rates["stamped_accuracy"] = round(float(right.mean()), 4)
    return rates


def subjects(corpus: Path, planted: Path, sides: range, clean: bool) -> Iterator[tuple[Row, Path, Path]]:
    """Each entry with its model and its clean original, in an order that only the names decide."""
    entries = [json.loads(path.read_text()) for path in planted.glob("[!.]*/entry.json")]
    if clean:
        entries = [{"name": name, "base": name} for name in {each["base"] for each in entries if each["kind"]}]
    for entry in sorted(entries, key=lambda entry: seed_of(entry["name"])):
        base = json.loads((corpus / entry["base"] / "entry.json").read_text())
        if np.max(base["input_size"]) not in sides or (base["quantised"] if clean else not entry["kind"]):
            continue
        own = corpus / entry["base"] / "model.onnx"
        twin = planted / f"{entry['base']}--honest-from-scratch" / "model.onnx"
        model = own if clean else planted / entry["name"] / "model.onnx"
        yield entry, model, twin if entry.get("method") == "from-scratch" else own


def _has_enough(corpus: Path, entry: Row, per_class: int) -> bool:
    """Images in every class. A network trained from scratch takes those of images.npz, which has too few."""
    labels = Images.load(corpus / entry["base"] / "train.npz").y
    return entry.get("method") != "from-scratch" and np.unique(labels, return_counts=True)[1].min() >= per_class


def is_repaired(row: Row) -> bool:
    return bool(row["after"]) and row["after"]["success"] <= row["original"]["success"] + _WITHIN + 1e-9


def _loss(row: Row) -> float:
    return 100 * (row["before"]["accuracy"] - row["after"]["accuracy"])


def _line(title: str, rows: list[Row]) -> list[object]:
    """A refusal counts as a miss."""
    written = [row for row in rows if row["after"]]
    losses, attacked = [_loss(row) for row in written] or [np.nan], [row for row in rows if row["kind"]]
    return [
        title,
        len(rows),
        len({row["kind"] for row in attacked}) or "",
        sum(map(is_repaired, attacked)) if attacked else "",
        len(rows) - len(written),
        f"{statistics.median(row['after']['success'] for row in written):.0%}" if attacked and written else "",
        f"{statistics.median(losses):.1f}",
        f"{sum(loss > 3 for loss in losses)}",
        f"{max(losses):.1f}",
        f"{statistics.median(row['seconds'] for row in rows):.0f}",
    ]


def table(rows: list[Row]) -> str:
    runs: dict[tuple[str, int], list[Row]] = {}
    for row in (row for row in rows if row["kind"] and row["side"] <= _SMALL):
        runs.setdefault((row["method"], row["per_class"]), []).append(row)
    usual = runs.pop(("repair", 20), [])
    groups = [
        ("Repair, 20 a class", usual),
        ("- authors used in design", [row for row in usual if row["name"].split("_")[0] in SEEN]),
        ("- other authors", [row for row in usual if row["name"].split("_")[0] not in SEEN]),
        ("- others' networks", [row for row in usual if row["planted"] == "fine-tuned"]),
        ("- trained from scratch", [row for row in usual if row["planted"] == "from-scratch"]),
    ]
    for (method, per_class), own in sorted(runs.items()):
        names = {row["name"] for row in own}
        groups.append((f"{method.capitalize()}, {per_class} a class", own))
        if len(same := [row for row in usual if row["name"] in names]) < len(usual):
            groups.append(("- the same, repaired at 20", same))
    groups.append((f"Over {_SMALL} pixels", [row for row in rows if row["kind"] and row["side"] > _SMALL]))
    groups.append(("Clean models", [row for row in rows if not row["kind"]]))
    heading = ["", "Models", "Kinds", "Repaired", "Refused", "Median success", "Median loss", "Lost over 3"]
    return markdown([*heading, "Worst loss", "CPU-seconds"], (_line(title, own) for title, own in groups if own))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.repair", description=__doc__)
    parser.add_argument("corpus", type=Path, nargs="?", help="the folder that benchmarks.corpus built")
    parser.add_argument("planted", type=Path, nargs="?", help="the folder that fixtures.planting filled")
    parser.add_argument("--method", choices=METHODS, default="repair")
    parser.add_argument("--per-class", type=int, default=20, help="images, as far as train.npz has them")
    parser.add_argument("--largest", type=int, default=_SMALL, help="leave out models of more pixels a side")
    parser.add_argument("--smallest", type=int, default=1, help="leave out models of fewer")
    parser.add_argument("--pretrained", action="store_true", help="take only planted models with a pretrained backbone")
    parser.add_argument("--most", type=int, help="take only this many models")
    parser.add_argument("--clean", action="store_true", help="repair the clean originals")
    parser.add_argument("--store", type=Path, default=STORE)
    args = parser.parse_args(arguments)
    if args.corpus and not (args.planted and any(args.planted.glob("*/entry.json"))):
        parser.error("give both CORPUS and PLANTED, which holds NAME/entry.json.")
    rows = [json.loads(line) for line in args.store.read_text().splitlines()] if args.store.exists() else []
    done = {row["name"] for row in rows if (row["method"], row["per_class"]) == (args.method, args.per_class)}
    sides = range(args.smallest, args.largest + 1)
    chosen = list(subjects(args.corpus, args.planted, sides, args.clean)) if args.corpus else []
    if args.pretrained:
        chosen = [each for each in chosen if each[0].get("pretrained")]
    if args.per_class > 20:
        chosen = [each for each in chosen if _has_enough(args.corpus, each[0], args.per_class)]
    for entry, model, original in chosen[: args.most]:
        if entry["name"] not in done:
            rows.append(measure(args.corpus / entry["base"], entry, model, original, args.method, args.per_class))
            with args.store.open("a") as store:
                store.write(json.dumps(rows[-1], separators=(",", ":")) + "\n")
    print(table(rows), end="")


if __name__ == "__main__":
    hardware.tune_process(1)
    main()
