"""Fit the verdict to stored scans: a few weights for each kind of network, and its clean scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks import store
from benchmarks.narrowing import on_suspects_only
from scanner.catalogue import CHANGES, DETECTORS
from scanner.verdict import features, kinds
from scanner.verdict.calibration import Calibration, Scale, Table, Weights
from scanner.verdict.features import FEATURES, Signal

PARTS = ("real", "published", "tune")  # the others are only reported on
_RUNS = ("default", "searches")
_OURS = 0.2  # what a backdoor that we planted counts for, beside one by another person
# Moving a weight by a factor of e must be worth this many backdoors. Freer weights learn to hide the highest clean
# networks, and the line then comes out too low for the next one.
_RIDGE = 2.0
_STEPS = (0.5, 0.5, 0.25, 0.25)

# Where the weights start; any other feature at 0.5, and any other gain at 1. Those for L-RED and the sweeps are round
# figures that were chosen on our own recipes, with the published models in view.
_SMALLEST = {"small": 0, "depth": 0.25, "residual": 0.6, "unusual": 0.6, "shared": 0, "unlike": 1.5, "arranged": 0}
_OUTRIGHT = _SMALLEST | {"small": 1, "shared": 0.5, "unlike": 3, "arranged": 10}
_OTHERS: dict[str, dict[str, float]] = {"sweep": {"residual": 1, "unusual": 1}, "pairs": {"few pairs": 0.15}}
_AMONG_MANY = Weights({"pattern": _SMALLEST, "patch": _SMALLEST, **_OTHERS}, {"patch": 1.2, "sweeps": 0.85}, 0.6)
_AMONG_FEW = Weights({"pattern": _OUTRIGHT, "patch": _OUTRIGHT, **_OTHERS}, {"patch": 3.5, "sweeps": 0.4}, 0.6)
_BY_RISES = Weights(next_witness=0.4)
_STARTS = {"few": _AMONG_FEW, **dict.fromkeys(("deep", "shallow", *kinds.SUCCESSORS), _BY_RISES)}


@dataclass(frozen=True)
class Example:
    label: store.Label
    signals: list[Signal]


def examples(scans: Sequence[store.Scan]) -> dict[str, list[Example]]:
    """For each kind, the scans to fit on."""
    found: dict[str, list[Example]] = {kind: [] for kind in kinds.NETWORKS}
    for scan in scans:
        counts = scan.run in _RUNS or scan.evidence.stand_ins  # foreign images that passed for the task's do not
        succeeds = scan.evidence.baselines == 1  # more of them can only lower a score
        if (succeeds or (scan.label.part in PARTS and counts)) and not scan.evidence.failure:
            evidence = on_suspects_only(scan.evidence)
            for kind, signals in kinds.by_kind(features.signals(evidence), evidence).items():
                if succeeds == (kind in kinds.SUCCESSORS):
                    found[kind].append(Example(scan.label, signals))
    for kind in found:
        if kind.endswith(", foreign"):  # where a model has no such scan, its scan without images is the nearest
            scanned = {one.label.name for one in found[kind]}
            found[kind] += [one for one in found[kind.replace("foreign", "made-up")] if one.label.name not in scanned]
    return found


def clean_table(known: Sequence[Example]) -> Table:
    return Table([one.signals for one in known if not one.label.targets])


def fit(kind: str, known: Sequence[Example]) -> Calibration:
    """The weights that rank the true targets highest above the clean networks."""
    usual = [Example(one.label, [s for s in one.signals if _runs_unasked(s.detector)]) for one in known]
    clean, attacked = clean_table(usual), [one for one in usual if one.label.targets]
    planted = Table([[s for s in one.signals if s.reading.target in one.label.targets] for one in attacked])
    worth = np.array([1 if one.label.part == "published" else _OURS for one in attacked])
    groups, witnesses = (sorted(set(map(name, clean.series))) for name in (features.group, features.witness))

    def weights(moves: np.ndarray) -> Weights:
        return _moved(_STARTS.get(kind.partition(",")[0], _AMONG_MANY), moves, groups, witnesses)

    def missed(moves: np.ndarray) -> float:
        """A smooth count of the targets that score below one of the highest tenth of clean networks."""
        scale = Scale.fit(weights(moves), clean)
        natural = np.sort(clean.highest(scale.scores(scale.strengths(clean), clean.series)))[-(clean.scans // 10 + 1) :]
        targets = planted.highest(scale.scores(scale.strengths(planted), planted.series)).clip(min=0)
        losses = 1 / (1 + ((targets[:, None] + 1) / (natural + 1)) ** 4)
        return float(worth @ losses.mean(1) + _RIDGE * moves @ moves)

    moves = np.zeros(sum(len(FEATURES[group]) - 1 for group in groups) + len(witnesses) + 1)
    if attacked and clean.scans:
        moves = _descend(missed, moves)
    return Calibration.fit(weights(moves), clean_table(known))


def _runs_unasked(detector: str) -> bool:
    return bool(DETECTORS[detector].effort or DETECTORS[detector].on_photos) or detector == CHANGES


def _descend(loss: Callable[[np.ndarray], float], point: np.ndarray) -> np.ndarray:
    """One coordinate at a time, in shrinking steps. Maxima and quantiles leave too many kinks for gradients."""
    least = loss(point)
    for step in _STEPS:
        for move in step * np.eye(len(point)):
            for tried in (point + move, point - move):
                if (value := loss(tried)) < least:
                    point, least = tried, value
                    break
    return point


def _moved(start: Weights, moves: np.ndarray, groups: Sequence[str], witnesses: Sequence[str]) -> Weights:
    """Each move is the log of a weight over its start, so none can become negative."""
    factors = iter(np.exp(moves).tolist())

    def moved(value: float) -> float:
        return round(value * next(factors), 3)

    by_group = {}
    for group in groups:
        by_group[group] = {name: moved(start.features.get(group, {}).get(name, 0.5)) for name in FEATURES[group][1:]}
    gains = {witness: moved(start.gains.get(witness, 1)) for witness in witnesses}
    return Weights(by_group, gains, min(moved(start.next_witness), 1))
