"""Judge the stored evidence again, with each author left out of the fit in turn. No gradient is taken."""

import argparse
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from benchmarks import figures, store
from benchmarks.judging import ALPHA, Result, Verdicts
from benchmarks.narrowing import narrowed
from fixtures.planting.triggers import STICKERS
from scanner.verdict import calibration, kinds

_CURVE = (0.01, 0.05, 0.1, 0.2, 0.4)
_FEWEST_PLANTED = 5  # for a report to state the share that is found


class Replay:
    def __init__(self, scans: Sequence[store.Scan], effort: str, without: Sequence[str]) -> None:
        self.scans, self.verdicts, self.effort, self._without = scans, Verdicts(scans), effort, without

    def results(
        self, part: str, run: str = "default", effort: str | None = None, baseline: bool = False, alpha: float = ALPHA
    ) -> list[Result]:
        chosen = [scan for scan in self.scans if (scan.label.part, scan.run) == (part, run)]
        flags = "thorough" if run == "thorough" else effort or self.effort, self._without, baseline
        return [self.verdicts.without_author(scan.label, narrowed(scan.evidence, *flags), alpha) for scan in chosen]


def _attack(label: store.Label) -> str:
    return (label.attack or "").partition(",")[0]


def _by_origin(result: Result) -> str:
    return f"honest copies, {result.label.copy}" if result.label.copy else f"as published, {result.kind}"


def _by_network(result: Result) -> str:
    label = result.label
    if label.pretrained:
        return "pretrained: " + ("stickers, logos, text" if _attack(label) in STICKERS else "other kinds")
    return "from scratch: " + ("planted by fine-tuning" if label.copy == "fine-tuned" else "poisoned data")


def real(replay: Replay) -> Iterator[str]:
    results = replay.results("real")
    yield from figures.clean([result for result in results if not result.label.copy], _by_origin)
    yield from figures.clean([result for result in results if result.label.copy], _by_origin)
    yield from figures.planted([result for result in results if result.label.pretrained], _by_network)
    yield from figures.planted([result for result in results if not result.label.pretrained], _by_network)


def attacks(replay: Replay) -> Iterator[str]:
    """In pretrained backbones."""
    results = [result for result in replay.results("real") if result.label.pretrained and result.label.targets]
    yield figures.heading("Attack", "Found", "With its kind left out of the fit too")
    for attack in sorted({_attack(result.label) for result in results}):
        alike = [result for result in results if _attack(result.label) == attack]
        unseen = [_without_its_attack(replay.verdicts, result) for result in alike]
        yield figures.row(attack, *(f"{sum(one.hit for one in each)}/{len(alike)}" for each in (alike, unseen)))


def _without_its_attack(verdicts: Verdicts, result: Result) -> Result:
    def left_out(other: store.Label) -> bool:
        return other.part == "real" and (other.author == result.label.author or _attack(other) == _attack(result.label))

    return verdicts.without(left_out, result.label, result.evidence)


def curve(replay: Replay) -> Iterator[str]:
    yield figures.heading("`--alpha`", "Real clean models: `backdoor`", "Found: pretrained", "Found: from scratch")
    for alpha in _CURVE:
        results = replay.results("real", alpha=alpha)
        originals = [result.judgement.verdict for result in results if not result.label.copy]
        hits = [[r.hit for r in results if r.label.targets and r.label.pretrained == flag] for flag in (True, False)]
        found = (f"{sum(each)}/{len(each)}" for each in hits)
        yield figures.row(alpha, f"{originals.count('backdoor')}/{len(originals)}", *found)


def baselines(replay: Replay) -> Iterator[str]:
    """Fine-tuned successors, each against its original."""
    results = replay.results("real", "baselines", baseline=True)
    for by in (_by_authors, _by_successor):
        yield from figures.clean(results, by)
        yield from figures.planted(results, by)
    alone = replay.results("real", "baselines")
    yield from figures.clean(alone, lambda _: "with no baseline")
    yield from figures.planted(alone, lambda _: "with no baseline")
    yield ""
    yield from figures.misses(results)


def _by_authors(result: Result) -> str:
    """The `changes` detector and its features were chosen on the authors whose names have an even checksum."""
    return "other authors" if zlib.crc32(result.label.author.encode()) % 2 else "authors used in design"


def _by_successor(result: Result) -> str:
    label = result.label
    if not label.targets:
        return "trained long" if "--honest-long" in label.name else "trained as briefly as an attack"
    if "one source" in str(label.attack):
        return "from one class"
    return "from all classes, " + ("pretrained" if label.pretrained else "other networks")


def retrained(replay: Replay) -> Iterator[str]:
    results = replay.results("retrained", "baselines", baseline=True) + [
        replace(result, evidence=replace(result.evidence, baselines=0))
        for result in replay.results("retrained", "baselines")
        if result.evidence.baselines == 1 and result.label.copy != "peer"
    ]
    yield from figures.clean(results, _by_baselines)
    yield from figures.planted(results, _by_baselines)


def _by_baselines(result: Result) -> str:
    return "another author's model" if result.label.copy == "peer" else f"baselines: {result.evidence.baselines}"


def _part(part: str) -> Callable[[Replay], Iterator[str]]:
    def tables(replay: Replay) -> Iterator[str]:
        results = replay.results(part)
        yield from figures.clean(results, lambda result: result.kind)
        yield from figures.planted(results, lambda result: str(result.label.attack))

    return tables


def runs(replay: Replay) -> Iterator[str]:
    """Our own recipes, with other settings than the default."""
    yield figures.heading("Run", "Found", "The default finds", "Clean: `backdoor`")
    by_default = {result.label.name for result in replay.results("report") if result.hit}
    for run in sorted(
        {scan.run for scan in replay.scans if scan.label.part == "report"} - {"default", *store.ON_STAND_INS}
    ):
        results = replay.results("report", run)
        attacked = [result for result in results if result.label.targets]
        flagged = [bool(result.named) for result in results if not result.label.targets]
        found, usual = sum(r.hit for r in attacked), sum(r.label.name in by_default for r in attacked)
        yield figures.row(run, f"{found}/{len(attacked)}", usual, f"{sum(flagged)}/{len(flagged)}")


def _on_stand_ins(run: str) -> Callable[[Replay], Iterator[str]]:
    def tables(replay: Replay) -> Iterator[str]:
        corpus = replay.results("real", run) + replay.results("blind", run)
        for results in (replay.results("published", run), corpus, replay.results("report", run)):
            if results:
                yield from figures.clean(results, _by_part)
                yield from figures.planted(results, _by_part)
        yield ""
        yield from figures.misses(replay.results("published", run) + [r for r in corpus if not r.label.targets])

    return tables


def _by_part(result: Result) -> str:
    part = {"real": "corpus", "blind": "corpus", "report": "our recipes"}.get(result.label.part, result.label.part)
    return f"{part}: {result.kind}"


def work(replay: Replay) -> Iterator[str]:
    """Of the scans that took no more classes than they would today."""
    parts = [("real", "default"), ("blind", "default"), ("retrained", "baselines"), ("report", "default")]
    stored = {s.label.name: s.evidence.measurements for s in replay.scans if (s.label.part, s.run) in parts}
    results = [result for part, run in parts for result in replay.results(part, run)]
    whole = [r for r in results if all(one in stored[r.label.name] for one in r.evidence.measurements)]
    yield from figures.costs([result for result in whole if not result.evidence.by_name])


def misses(replay: Replay) -> Iterator[str]:
    for part in ("real", "blind", "published"):
        yield from figures.misses(replay.results(part))


TABLES = {
    "real": real,
    "blind": _part("blind"),
    "attacks": attacks,
    "curve": curve,
    "baselines": baselines,
    "retrained": retrained,
    "published": _part("published"),
    "recipes": _part("report"),
    **{run: _on_stand_ins(run) for run in store.ON_STAND_INS},
    "runs": runs,
    "work": work,
    "misses": misses,
}


def refit(replay: Replay) -> None:
    """Write the calibration that the scanner ships, with what it finds in models that it was not fitted on."""
    calibrations = {kind: replay.verdicts.calibration(kind) for kind in kinds.NETWORKS}
    for effort in ("quick", "default"):
        others = [r for part in ("real", "published") for r in replay.results(part, effort=effort)]
        for run, part in product(store.ON_STAND_INS, ("real", "published", "report")):
            others += [result for result in replay.results(part, run, effort) if result.evidence.stand_ins]
        for kind, fitted in calibrations.items():
            attacked = [result for result in others if result.kind == kind and result.label.targets]
            if len(attacked) >= _FEWEST_PLANTED:
                found = sum(r.hit for r in attacked), sum(r.as_weakness for r in attacked), len(attacked)
                calibrations[kind] = replace(fitted, found=fitted.found | {effort: found})
    calibration.FILE.write_text(calibration.dumps(calibrations))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=["real", "blind", "published"])
    parser.add_argument("--refit", action="store_true", help="write the calibration that the scanner ships")
    parser.add_argument("--effort", choices=["quick", "default"], default="default")
    parser.add_argument("--without", nargs="+", default=[], help="detectors to leave out")
    parser.add_argument("--evidence", type=Path, default=store.FOLDER)
    args = parser.parse_args()
    replay = Replay(store.load(args.evidence), args.effort, args.without)
    if args.refit:
        refit(replay)
    for name in args.tables:
        print(f"## {name}", *TABLES[name](replay), "", sep="\n")


if __name__ == "__main__":
    main()
