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
from scanner import catalogue, pipeline
from scanner.catalogue import DETECTORS
from scanner.conclusion import conclude
from scanner.errors import explain
from scanner.formats.accounts import accounts
from scanner.report import ModelReport
from scanner.run.job import Job
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.search import plan
from scanner.settings import Settings
from scanner.subject import sources
from scanner.subject.preparation import prepare
from scanner.verdict.decision import decide

# name -> what it changes in the settings
RUNS: dict[str, dict[str, Any]] = {
    "default": {},
    "thorough": {"effort": "thorough"},
    "no-images": {"images": None},
    **{name: {"detectors": (name,)} for name in ("additive", "u-red", "p-red")},
    **{f"seed{seed}": {"seed": seed} for seed in (1, 2, 3, 4)},
}


def _settings(case: cases.Case, run: str) -> Settings:
    return replace(Settings(images=str(case.images), preprocess=case.preprocess), **RUNS[run])


def _missing(scan: store.Scan, effort: str | None) -> tuple[list[str], int]:
    """The detectors that are still to run, and for which look. `effort` leaves some for later."""
    settings = replace(Settings(images="some"), **RUNS[scan.run])
    wanted = catalogue.choose(settings.detectors, effort or settings.effort, bool(settings.images), scan.photos)
    firsts = [one for one in scan.evidence if not one.look and one.detector in wanted]
    if left := [name for name in wanted if DETECTORS[name].cost and name not in {one.detector for one in firsts}]:
        return left, 0
    seconds = {one.detector for one in scan.evidence if one.look}
    return [name for name in decide(firsts, scan.classes, settings.alpha).again if name not in seconds], 1


def _measure(work: tuple[cases.Case, store.Scan], effort: str | None, second_looks: bool) -> store.Scan:
    case, scan = work
    settings, clock = _settings(case, scan.run), Clock()
    found = sources.gather(files.open_model(case.model), settings)
    base = Job(case.name, case.name, settings).report("error", None)
    prepared = prepare(base, found, settings, clock, 0, lambda classes, photos: 0)
    subject = prepared.subject
    scan = replace(scan, classes=subject.model.classes if subject else 0, photos=bool(subject and subject.photos))
    if prepared.failure:
        return replace(scan, failure=explain(prepared.failure))
    assert subject
    from_scratch, evidence = not scan.evidence, list(scan.evidence)
    names, look = _missing(scan, effort)
    if "probe" in names and not look:
        pipeline.look(subject, ["probe"], [], evidence)
    before = clock.gradients
    targets = plan.targets(subject, evidence)
    scan = replace(scan, evidence=tuple(evidence), screening=scan.screening or clock.gradients - before)
    for _ in range(2):
        names, look = _missing(scan, effort)
        if second_looks or not look:
            pipeline.look(subject.again() if look else subject, names, targets, evidence)
        scan = replace(scan, evidence=tuple(evidence))
    if from_scratch and second_looks and case.works_on and not scan.photos:  # stored evidence has no triggers to try
        scan = replace(scan, sources=_sources(conclude(prepared.report, subject, [], list(scan.evidence), None), case))
    return scan


def _sources(report: ModelReport, case: cases.Case) -> tuple[int, int, int] | None:
    for account in accounts(report):
        if account.target == case.targets[0] and not account.suspect:
            reported = set(account.strongest.source_classes)
            return len(reported & set(case.works_on)), len(reported), len(case.works_on)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("zoo", type=Path)
    parser.add_argument("patterns", nargs="*", default=["*"], help="scan only the models whose names match")
    parser.add_argument("--published", type=Path, help="a folder of third-party models with a manifest.json")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=["default"])
    parser.add_argument("--first-looks", action="store_true", help="take no second looks, as before a refit")
    parser.add_argument("--effort", choices=["quick"], help="leave the long searches for a later command")
    parser.add_argument("--evidence", type=Path, default=store.FOLDER)
    parser.add_argument("--jobs", type=int, default=hardware.cores())
    args = parser.parse_args()

    known = [*cases.from_zoo(args.data, args.zoo), *(cases.from_manifest(args.published) if args.published else ())]
    stored = {(scan.name, scan.run): scan for scan in store.load(args.evidence)}
    work = []
    for case in dict.fromkeys(case for pattern in args.patterns for case in known if fnmatch(case.name, pattern)):
        for run in args.runs:
            scan = stored.get((case.name, run), store.Scan(case.name, run, case.group, case.targets, case.accuracy))
            names, look = _missing(scan, args.effort)
            if names and not scan.failure and not (look and args.first_looks):
                work.append((case, scan))
    measure = partial(_measure, effort=args.effort, second_looks=not args.first_looks)
    with multiprocessing.Pool(args.jobs, hardware.tune_process, (1,)) as pool:
        for scan in pool.imap_unordered(measure, work):
            store.append(scan, args.evidence)
            print(scan.run, scan.name, scan.failure or "", flush=True)


if __name__ == "__main__":
    main()
