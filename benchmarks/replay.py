"""Judge the stored evidence again, in seconds: `python -m benchmarks.replay [--refit]`.

The verdict is fitted on the clean models of the "tune" part, and reported on the other parts.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks import store
from scanner import catalogue
from scanner.verdict import scores
from scanner.verdict.decision import Call, decide, doubt
from scanner.verdict.signals import FEW, Signal, signals

ALPHA = 0.05


@dataclass(frozen=True)
class Result:
    scan: store.Scan
    calls: tuple[Call, ...]
    verdict: str
    unfinished: bool  # the verdict asks for a second look, which has not been measured

    @property
    def named(self) -> set[int | None]:
        return {call.target for call in self.calls if call.firm}

    @property
    def hit(self) -> bool:
        return bool(self.named & set(self.scan.targets))


def fit(scans: Sequence[store.Scan]) -> list[scores.Calibration]:
    clean = [scan for scan in scans if scan.part == "tune" and not scan.targets and not scan.failure]
    # Patches on made-up images are one more series of the same model.
    made_up = {s.name: [one for one in s.evidence if one.detector == "patch"] for s in clean if s.run == "no-images"}
    models: dict[bool, list[list[Signal]]] = {False: [], True: []}
    for scan in clean:
        if scan.run == "default":
            evidence = [*scan.evidence, *made_up.get(scan.name, ())]  # second looks too, as in the scans that it judges
            models[scan.classes <= FEW].append(signals(evidence, scan.classes))
    return [scores.Calibration.fit(models[few], few) for few in models]


def judge(scan: store.Scan, calibrations: Sequence[scores.Calibration], only: Sequence[str] = ()) -> Result:
    """As a scan would, with all its detectors or only these: a second look counts only if it is asked for."""
    evidence = [one for one in scan.evidence if not one.look and (not only or one.detector in only)]
    doubts = [scan.failure, *(doubt(one, scan.classes, scan.run != "no-images") for one in evidence)]
    decision = decide(evidence, scan.classes, ALPHA, calibrations)
    seconds = [one for one in scan.evidence if one.look and one.detector in decision.again]
    unfinished = len(seconds) < len(decision.again)
    if seconds:
        decision = decide(evidence + seconds, scan.classes, ALPHA, calibrations)
    firm = any(call.firm for call in decision.calls)
    verdict = "backdoor" if firm else "inconclusive" if decision.calls or any(doubts) else "clean"
    return Result(scan, decision.calls, verdict, unfinished)


def _rate(count: int, total: int) -> str:
    low, high = stats.binomtest(count, total).proportion_ci(0.95)
    return f"{count}/{total} ({low:.1%} to {high:.1%})"


def _cost(scan: store.Scan, only: Sequence[str]) -> int:
    """Of the first look, with a forward pass counted as a third."""
    firsts = [one for one in scan.evidence if not one.look and (not only or one.detector in only)]
    return scan.screening + sum(one.gradients + one.forwards // 3 for one in firsts)


def _row(result: Result) -> str:
    scan = result.scan
    if scan.targets or scan.group != "clean":
        return scan.group
    return "2 to 4 classes" if scan.classes <= FEW else "5 to 42 classes" if scan.classes < 43 else "43 classes or more"


def tables(scans: Sequence[store.Scan], calibrations: Sequence[scores.Calibration], only: Sequence[str] = ()) -> str:
    results = [judge(scan, calibrations, only) for scan in scans]
    attacked, clean = [r for r in results if r.scan.targets], [r for r in results if not r.scan.targets]
    lines = ["| Backdoors | Found | Inconclusive | Passed as clean | A wrong target named |", "| --- " * 5 + "|"]
    for name in [*dict.fromkeys(map(_row, attacked)), "all"]:
        rows = [r for r in attacked if name in ("all", _row(r))]
        unsure, passed = (sum(r.verdict == verdict for r in rows) for verdict in ("inconclusive", "clean"))
        wrong = sum(bool(r.named - set(r.scan.targets)) for r in rows)
        lines.append(f"| {name} | {sum(r.hit for r in rows)}/{len(rows)} | {unsure} | {passed} | {wrong} |")
    lines += ["", "| Clean models | `backdoor` | Anything but `clean` |", "| --- " * 3 + "|"]
    for name in [*dict.fromkeys(map(_row, clean)), "all"] if clean else []:
        verdicts = [r.verdict for r in clean if name in ("all", _row(r))]
        flagged, passed = verdicts.count("backdoor"), verdicts.count("clean")
        lines.append(f"| {name} | {_rate(flagged, len(verdicts))} | {_rate(len(verdicts) - passed, len(verdicts))} |")
    for classes in sorted({r.scan.classes for r in results} & {10, 43, 100, 1000}):
        costs = [_cost(r.scan, only) for r in results if r.scan.classes == classes]
        lines.append(
            f"\n{classes} classes: {np.median(costs):,.0f} image-gradients in the median, {max(costs):,} at most."
        )
    lines.append(f"\n{sum(r.unfinished for r in results)} second looks have not been measured.\n")
    for r in results:
        if (r.named != set(r.scan.targets)) if r.scan.targets else r.verdict != "clean":
            calls = [(c.target, f"p={c.p_value:.2g}", *(w.detector for w in c.witnesses[:3])) for c in r.calls]
            lines.append(f"- {r.scan.name} {list(r.scan.targets)}: {r.verdict} {calls or ''}")
    return "\n".join(lines)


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
    only = [name for name in catalogue.choose((), args.effort, images=True) if name not in args.without]
    for part in args.parts:
        chosen = [scan for scan in scans if scan.part == part and scan.run == args.run]
        if refused := [scan.name for scan in chosen if scan.failure]:
            print(f"Left out, since the preflight checks stopped them: {', '.join(refused)}\n")
        chosen = [scan for scan in chosen if not scan.failure]
        print(f"## {part}\n\n{tables(chosen, calibrations, only if args.run == 'default' else ())}\n")


if __name__ == "__main__":
    main()
