"""Judge the stored evidence again, in seconds: `python -m benchmarks.replay [--refit]`.

The verdict is fitted on the clean models of the "tune" part, and reported on the other parts.
"""

import argparse
from pathlib import Path

from benchmarks import figures, store
from benchmarks.judging import fit, is_measured, replay
from scanner.verdict import scores

_TABLES = (
    figures.backdoors,
    figures.further_targets,
    figures.false_alarms,
    figures.sources,
    figures.costs,
    figures.misses,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refit", action="store_true", help="write the calibration that the scanner ships")
    parser.add_argument("--parts", nargs="+", default=["report", "published"])
    parser.add_argument("--run", default="default", help="a run of benchmarks.evaluate")
    parser.add_argument("--effort", choices=["quick", "default"], default="default")
    parser.add_argument("--without", nargs="+", default=[], help="detectors to leave out")
    parser.add_argument("--evidence", type=Path, default=store.FOLDER)
    args = parser.parse_args()
    scans = store.load(args.evidence)
    calibrations = fit(scans)
    if args.refit:
        scores.FILE.write_text(scores.dumps(calibrations))
    for part in args.parts:
        chosen = [scan for scan in scans if scan.part == part and scan.run == args.run]
        if refused := [scan.name for scan in chosen if scan.evidence.failure]:
            print(f"Left out, since the preflight checks stopped them: {', '.join(refused)}\n")
        for photos, title in ((True, "photos"), (False, "small images")):
            alike = [scan for scan in chosen if scan.evidence.photos == photos and not scan.evidence.failure]
            measured = [scan for scan in alike if is_measured(scan, args.effort)]
            if results := [replay(scan, calibrations, args.effort, args.without) for scan in measured]:
                print(f"## {part}, {title}: {len(measured)} of {len(alike)} models have been measured at this effort\n")
                print(*("\n".join(lines) + "\n" for table in _TABLES if (lines := list(table(results)))), sep="\n")
    seeded = [s for s in scans if s.part in args.parts and s.run.startswith(("default", "seed"))]
    results = [replay(scan, calibrations, args.effort) for scan in seeded if is_measured(scan, args.effort)]
    print(*figures.seeds(results), sep="\n")


if __name__ == "__main__":
    main()
