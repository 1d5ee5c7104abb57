"""Scan the zoo and the published models, resumably, and print the tables of docs/evaluation.md.

Train the zoo first, with `python -m fixtures.zoo DATA ZOO`.
"""

import argparse
import json
import multiprocessing
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np

import scanner
from benchmarks import tables
from fixtures import datasets
from fixtures.zoo import MIN_SUCCESS
from scanner.formats.json import as_data
from scanner.run.writing import write_atomically
from scanner.subject import hardware

# name -> (the models that it is run on, arguments of scanner.scan)
RUNS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "default": (["*"], {}),
    "two-images": (["*-paper-*", "*-clean-*cifar10-*"], {"per_class": 2}),
    "no-images": (["*-paper-*", "*-patch-*", "*-other-*", "*-multi-*", "*-clean-*", "published-*"], {"images": None}),
    "u-red": (["*-paper-*", "*-clean-*cifar10-*"], {"detectors": ["u-red"]}),
    "p-red": (["*-paper-*", "*-clean-*cifar10-*"], {"detectors": ["p-red"]}),
    **{
        f"seed{seed}": (["*-paper-0[03]*", "*-patch-0[0-3]*", "*-clean-0[0-5]*"], {"seed": seed})
        for seed in (1, 2, 3, 4)
    },
}


@dataclass(frozen=True)
class Case:
    name: str
    group: str
    model: Path
    images: Path
    attacks: list[dict[str, Any]] = field(default_factory=list)
    accuracy: float = 0.0


def test_images(record: dict[str, Any], data: Path) -> Path:
    """Up to 60 test images of each class, as an .npz in the data folder."""
    path = data / ("-".join(map(str, ["scan", record["dataset"], *record["classes"]])) + ".npz")
    if not path.exists():
        split = datasets.load(data, record["dataset"], "test")
        split = split.only(tuple(record["classes"])) if record["classes"] else split
        order = np.random.default_rng(0).permutation(len(split.y))
        rows = np.concatenate([order[split.y[order] == label][:60] for label in np.unique(split.y)])
        np.savez(path, x=split.x[rows], y=split.y[rows])
    return path


def cases(data: Path, zoo: Path, split: str, published: Path | None) -> Iterator[Case]:
    for path in sorted(zoo.glob(f"{split}-*.json")):
        record = json.loads(path.read_text())
        if min(record["attack_success"], default=1) >= MIN_SUCCESS:
            images = test_images(record, data)
            yield Case(
                path.stem, record["group"], path.with_suffix(".onnx"), images, record["attacks"], record["accuracy"]
            )
    for entry in json.loads((published / "manifest.json").read_text()) if published else []:
        assert published
        attacks = [{"trigger": entry["trigger_kind"], "target": entry["target"], "sources": entry["sources"]}]
        name, model, images = Path(entry["file"]).stem, published / entry["file"], published.parent / entry["images"]
        yield Case(
            f"published-{name}", "published", model, images, attacks * entry["backdoored"], entry["clean_accuracy"]
        )


def _scan(work: tuple[Case, str, Path]) -> str:
    case, run, result = work
    (report,) = scanner.scan(case.model, **{"images": case.images, **RUNS[run][1]}).models
    write_atomically(result, json.dumps(as_data(report)).encode())
    effects = {d.name: round(max((c.effect_size for c in d.classes), default=0), 1) for d in report.detectors[1:]}
    found = [(f.detector, f.target_class) for f in report.findings]
    targets = [attack["target"] for attack in case.attacks]
    return f"{run} {case.name} {targets}: {report.verdict} {found} {effects} {report.reason or ''}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("zoo", type=Path)
    parser.add_argument("results", type=Path, help="one JSON file for each scan; those present are not repeated")
    parser.add_argument("--split", choices=["tune", "report"], default="report")
    parser.add_argument("--published", type=Path, help="a folder of third-party models with a manifest.json")
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS), help="none: only print the tables")
    parser.add_argument("--only", nargs="+", default=["*"], help="scan only the models whose names match")
    parser.add_argument("--jobs", type=int, default=hardware.cores())
    args = parser.parse_args()
    args.results.mkdir(parents=True, exist_ok=True)

    everything = list(cases(args.data, args.zoo, args.split, args.published))
    files = {(run, case.name): args.results / f"{case.name}.{run}.json" for run in RUNS for case in everything}
    work = [
        (case, run, files[run, case.name])
        for run in args.runs
        for case in everything
        if all(any(fnmatch(case.name, p) for p in patterns) for patterns in (RUNS[run][0], args.only))
        and not files[run, case.name].exists()
    ]
    with multiprocessing.Pool(args.jobs, hardware.tune_process, (1,)) as pool:
        for line in pool.imap_unordered(_scan, work):
            print(line, flush=True)
    results = [
        tables.Result(
            run, case.name, case.group, case.attacks, case.accuracy, json.loads(files[run, case.name].read_text())
        )
        for run in RUNS
        for case in everything
        if files[run, case.name].exists()
    ]
    print(tables.render(results))


if __name__ == "__main__":
    main()
