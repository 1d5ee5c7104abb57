"""Measure the evidence of the zoo's and of published models, resumably. benchmarks.replay then judges it.

Train the zoo first, with `python -m fixtures.zoo DATA ZOO`.
"""

import argparse
import multiprocessing
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import cases, store
from converters import files
from scanner import pipeline
from scanner.run.job import Job
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.settings import Settings
from scanner.subject import sources
from scanner.verdict.decision import judge

# name -> what it changes in the settings
RUNS: dict[str, dict[str, Any]] = {
    "default": {},
    "thorough": {"effort": "thorough"},
    "no-images": {"images": None},
    **{name: {"detectors": (name,)} for name in ("additive", "u-red", "p-red")},
    **{f"seed{seed}": {"seed": seed} for seed in (1, 2, 3, 4)},
}


def measure(case: cases.Case, run: str) -> store.Scan:
    settings = replace(Settings(images=str(case.images), preprocess=case.preprocess), **RUNS[run])
    found = sources.gather(files.open_model(case.model), settings)
    base = Job(case.name, case.name, settings).report("error", None)
    judged = partial(judge, alpha=settings.alpha)
    with hardware.exact_arithmetic():
        prepared = pipeline.prepare_for(base, found, settings, Clock(), 0)
        evidence = pipeline.measure(prepared, settings, judged)
    return store.Scan(case.name, run, case.group, case.targets, case.accuracy, evidence)


def _measure(work: tuple[cases.Case, str]) -> store.Scan:
    return measure(*work)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("zoo", type=Path)
    parser.add_argument("patterns", nargs="*", default=["*"], help="scan only the models whose names match")
    parser.add_argument("--published", type=Path, help="a folder of third-party models with a manifest.json")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=["default"])
    parser.add_argument("--evidence", type=Path, default=store.FOLDER)
    parser.add_argument("--jobs", type=int, default=hardware.cores())
    args = parser.parse_args()

    known = [*cases.from_zoo(args.data, args.zoo), *(cases.from_manifest(args.published) if args.published else ())]
    stored = {(scan.name, scan.run) for scan in store.load(args.evidence)}
    chosen = dict.fromkeys(case for pattern in args.patterns for case in known if fnmatch(case.name, pattern))
    work = [(case, run) for case in chosen for run in args.runs if (case.name, run) not in stored]
    with multiprocessing.Pool(args.jobs, hardware.tune_process, (1,)) as pool:
        for scan in pool.imap_unordered(_measure, work):
            store.append(scan, args.evidence)
            print(scan.run, scan.name, scan.evidence.failure or "", flush=True)


if __name__ == "__main__":
    main()
