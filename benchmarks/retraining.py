"""Scan networks that were trained anew, with one and with three earlier honest versions as baselines. It resumes.

Where two authors of the corpus trained for the same task and input, one's model also stands as the other's baseline.
`python -m benchmarks.replay --tables retrained` prints the result.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path

from benchmarks import cases, evaluate, store
from fixtures.planting.bases import Base, Summary
from fixtures.planting.recipes import Recipe
from fixtures.planting.scratch import train_from_scratch
from scanner.runtime import hardware

_BASELINES, _MORE_HONEST = 3, 2


@dataclass(frozen=True)
class _Version(Recipe):
    """An honest copy with a seed of its own."""

    number: int

    @property
    def name(self) -> str:
        return f"{self.base.name}--version{self.number}"


def _versions(task: Path, out: Path) -> list[Path]:
    paths = []
    for number in range(_BASELINES + _MORE_HONEST):
        recipe = _Version(Summary.load(task), "from-scratch", None, number)
        path = out / f"{recipe.name}.onnx"
        if not path.exists():
            train_from_scratch(Base(task), recipe, None, path.with_suffix(".draft"))
            path.with_suffix(".draft").rename(path)
        paths.append(path)
    return paths


def _cases(corpus: Path, planted: Path, out: Path) -> Iterator[cases.Case]:
    by_task: dict[Path, list[cases.Case]] = {}
    for case in cases.from_planted(planted, corpus):
        if case.label.copy == "from-scratch":
            by_task.setdefault(case.images.parent, []).append(case)
    for task, successors in by_task.items():
        versions = _versions(task, out)
        for path in versions[_BASELINES:]:
            label = replace(successors[0].label, name=path.stem, attack=None, targets=())
            successors.append(replace(successors[0], label=label, model=path))
        for case in successors:
            for count in (1, _BASELINES):
                label = replace(case.label, name=f"{case.label.name}, {count}", part="retrained")
                yield replace(case, label=label, baselines=tuple(versions[:count]))


def _peers(corpus: Path) -> Iterator[cases.Case]:
    by_task: dict[str, list[cases.Case]] = {}
    for case in cases.from_corpus(corpus):
        entry = json.loads(case.model.with_name("entry.json").read_text())
        task = [entry[name] for name in ("images_folders", "input_size", "layout", "preprocessing")]
        if case.label.part != "blind":
            by_task.setdefault(json.dumps(task), []).append(case)
    for alike in by_task.values():
        for earlier, case in pairwise(alike):
            label = replace(case.label, name=f"{case.label.name}, 1", part="retrained", copy="peer")
            yield replace(case, label=label, baselines=(earlier.model,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("planted", type=Path)
    parser.add_argument("out", type=Path, help="a folder for the earlier versions")
    parser.add_argument("--evidence", type=Path, default=store.FOLDER)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    hardware.tune_process(1)
    stored = {scan.label.name for scan in store.load(args.evidence)}
    for case in chain(_peers(args.corpus), _cases(args.corpus, args.planted, args.out)):
        if case.label.name not in stored:
            scan = evaluate.measure((case, "baselines"))
            store.append(scan, args.evidence)
            print(case.label.name, scan.evidence.failure or "", flush=True)


if __name__ == "__main__":
    main()
