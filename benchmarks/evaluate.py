"""Measure the evidence of many models, resumably. benchmarks.replay then judges it."""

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
    "baselines": {},  # the only run that is given them
    "thorough": {"effort": "thorough"},
    "no-images": {"images": None},
    "foreign": {},  # with the images of --foreign
    "two-images": {"per_class": 2},
    "searches": {"detectors": ("additive", "patch")},
    **{name: {"detectors": (name,)} for name in ("additive", "u-red", "p-red")},
}


def measure(work: tuple[cases.Case, str]) -> store.Scan:
    case, run = work
    baselines = tuple(map(str, case.baselines)) if run == "baselines" else ()
    settings = replace(Settings(str(case.images), preprocess=case.preprocess, baselines=baselines), **RUNS[run])
    found = sources.gather(files.open_model(case.model), settings)
    base = Job(case.label.name, case.label.name, settings).report("error", None)
    with hardware.exact_arithmetic():
        prepared = pipeline.prepare_for(base, found, settings, Clock(), 0)
        evidence = pipeline.measure(prepared, settings, partial(judge, alpha=settings.alpha))
    return store.Scan(case.label, run, evidence)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="scan only the models whose names match")
    parser.add_argument("--corpus", type=Path, help="a folder that benchmarks.corpus has built")
    parser.add_argument("--planted", type=Path, help="a folder that fixtures.planting has built from the corpus")
    parser.add_argument("--published", type=Path, help="a folder of third-party models with a manifest.json")
    parser.add_argument(
        "--recipes", type=Path, nargs=2, metavar=("DATA", "TRAINED"), help="the folders of fixtures.train_recipes"
    )
    parser.add_argument("--foreign", type=Path, help="unlabelled photos of no model's task, for that run")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=["default"])
    parser.add_argument("--evidence", type=Path, default=store.FOLDER)
    parser.add_argument("--jobs", type=int, default=hardware.cores())
    args = parser.parse_args()
    if args.planted and not args.corpus:
        parser.error("--planted needs --corpus, which holds the images")
    if ("foreign" in args.runs) != bool(args.foreign):
        parser.error("--foreign and --runs foreign go together")

    known = [
        *(cases.from_corpus(args.corpus) if args.corpus else ()),
        *(cases.from_planted(args.planted, args.corpus) if args.planted else ()),
        *(cases.from_manifest(args.published) if args.published else ()),
        *(cases.from_recipes(*args.recipes) if args.recipes else ()),
    ]
    stored = {(scan.label.name, scan.run) for scan in store.load(args.evidence)}
    chosen = dict.fromkeys(case for pattern in args.patterns for case in known if fnmatch(case.label.name, pattern))
    work = [(case, run) for case in chosen for run in args.runs if (case.label.name, run) not in stored]
    work = [(case, run) for case, run in work if case.baselines or run != "baselines"]
    work = [(replace(case, images=args.foreign) if run == "foreign" else case, run) for case, run in work]
    with multiprocessing.Pool(args.jobs, hardware.tune_process, (1,)) as pool:
        for scan in pool.imap_unordered(measure, work):
            store.append(scan, args.evidence)
            print(scan.run, scan.label.name, scan.evidence.failure or "", flush=True)


if __name__ == "__main__":
    main()
