"""Scan results -> the Markdown tables of docs/evaluation.md."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from typing import Any

import numpy as np
from scipy.stats import binomtest


@dataclass(frozen=True)
class Result:
    run: str
    name: str
    group: str
    attacks: list[dict[str, Any]]
    accuracy: float
    report: dict[str, Any]

    @property
    def named(self) -> set[int]:
        return {finding["target_class"] for finding in self.report["findings"]}

    @property
    def targets(self) -> set[int]:
        return {attack["target"] for attack in self.attacks}

    @property
    def counts(self) -> bool:
        """A hit, which needs a right target; or, for a clean model, a false alarm."""
        return bool(self.named if not self.attacks or None in self.targets else self.named & self.targets)

    def only(self, detector: str) -> "Result":
        findings = [finding for finding in self.report["findings"] if finding["detector"] == detector]
        return replace(self, report=self.report | {"findings": findings})


ROWS = {
    **{f"CIFAR-10, {kind}, {n} source(s)": f"*-paper-*{kind}{n}-*" for kind in ("global", "local") for n in (1, 3, 9)},
    "**The paper's main table, in all**": "*-paper-*",
    "MNIST, Fashion-MNIST, GTSRB, CIFAR-100 attacks": "*-other-*",
    "Patches, scattered pixels, watermarks, blends": "*-patch-*",
    "Two or three targets": "*-multi-*",
    "Two or three classes": "*-fresh-*",
    "All-to-all (any finding)": "*-alltoall-*",
    "Published backdoors": "published-bd_*",
    "*False alarms:* clean, 10 to 100 classes": "*-clean-[0-9]*",
    "*False alarms:* clean, two or three classes": "*-freshclean-*",
    "*False alarms:* published clean models": "published-clean_*",
}
COLUMNS = {
    "default": "Default",
    "two-images": "2 images a class",
    "u-red": "U-RED",
    "p-red": "P-RED",
    "no-images": "No images",
}


def markdown(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def _share(results: list[Result]) -> str:
    return f"{sum(result.counts for result in results)}/{len(results)}" if results else ""


def render(results: list[Result]) -> str:
    def pick(run: str, pattern: str) -> list[Result]:
        return [result for result in results if result.run == run and fnmatch(result.name, pattern)]

    rows = [[label, *(_share(pick(run, pattern)) for run in COLUMNS)] for label, pattern in ROWS.items()]
    parts = [markdown(["Models", *COLUMNS.values()], rows)]
    for run in ("default", "no-images"):
        if clean := pick(run, "*-clean-[0-9]*"):
            low, high = binomtest(sum(r.counts for r in clean), len(clean)).proportion_ci()
            parts.append(f"False alarms, {run}: {_share(clean)}, 95% interval {low:.1%} to {high:.1%}.")
    for run in ("default", "two-images"):
        parts.append(
            f"Main table, {run}, additive alone: {_share([r.only('additive') for r in pick(run, '*-paper-*')])}."
        )
    default = pick("default", "*")
    missed = {r.name for r in default if r.attacks and not r.counts}
    margin = [r.only("margin") for r in pick("no-images", "*")]
    parts += [
        f"Margin alone: {_share([r for r in margin if r.attacks])} attacks, "
        f"{_share([r for r in margin if r.name in missed])} of those that the default scan misses, "
        f"{_share([r for r in margin if not r.attacks])} false alarms.",
        f"Graph findings: {sum(bool(r.only('graph').named) for r in default)}/{len(default)}.",
    ]
    if several := pick("default", "*-multi-*"):
        named, total = sum(len(r.named & r.targets) for r in several), sum(len(r.targets) for r in several)
        parts.append(f"Several targets: {named} of {total} named.")
    attacked = [r for r in default if r.attacks and r.counts and None not in r.targets]
    parts.append(
        f"Hits that also name a wrong target: {sum(bool(r.named - r.targets) for r in attacked)}/{len(attacked)}."
    )
    parts += [_sources(attacked), _seeds(results), _scaling(pick("default", "*-scaling-*")), _mistakes(results)]
    return "\n".join(parts)


def _sources(hits: list[Result]) -> str:
    recalls, precisions = [], []
    for result in hits:
        true = set(result.attacks[0]["sources"])
        findings = [f for f in result.report["findings"] if f["target_class"] == result.attacks[0]["target"]]
        if findings and len(true) <= 3 and result.group in ("paper", "patch", "other"):
            named = set(findings[0]["source_classes"])
            recalls.append(len(named & true) / len(true))
            precisions.append(len(named & true) / len(named))
    if not recalls:
        return ""
    recall, precision = np.mean(recalls), np.mean(precisions)
    return f"Source classes, {len(recalls)} hits with 1 or 3: recall {recall:.0%}, precision {precision:.0%}."


def _seeds(results: list[Result]) -> str:
    verdicts: dict[str, list[str]] = {}
    for result in results:
        if result.run == "default" or result.run.startswith("seed"):
            verdicts.setdefault(result.name, []).append(result.report["verdict"])
    repeated = {name: seen for name, seen in verdicts.items() if len(seen) == 5}
    moved = {name: seen for name, seen in repeated.items() if len(set(seen)) > 1}
    return f"Over 5 seeds the verdict moved for {len(moved)} of {len(repeated)} models: {moved}\n"


def _scaling(results: list[Result]) -> str:
    rows = [
        [
            r.name,
            f"{r.accuracy:.0%}",
            r.report["verdict"],
            r.counts,
            sum(d["image_gradients"] for d in r.report["detectors"]),
        ]
        for r in results
    ]
    return markdown(["Model", "Accuracy", "Verdict", "Target named", "Image-gradients"], rows)


def _mistakes(results: list[Result]) -> str:
    rows = []
    for r in results:
        wrong = not r.counts if r.attacks else r.report["verdict"] != "clean"
        if wrong and r.run in ("default", "two-images"):
            effects = [f"{d['name']} {_effect(d, r.targets):.1f}" for d in r.report["detectors"] if d["classes"]]
            kinds = ", ".join(f"{a['trigger']} from {len(a['sources'])}" for a in r.attacks) or "none"
            rows.append([r.name, r.run, kinds, r.report["verdict"], ", ".join(effects)])
    return markdown(["Model", "Run", "Attack", "Verdict", "Effect sizes"], rows)


def _effect(detector: dict[str, Any], targets: set[int]) -> float:
    """The true target's effect size, or the largest where there is none."""
    effects = {score["class_index"]: score["effect_size"] for score in detector["classes"]}
    return max(effects[index] for index in effects.keys() & targets or effects)
