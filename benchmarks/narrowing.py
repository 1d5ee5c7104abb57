"""A stored scan may hold more than a scan with given flags measures. These take the rest away."""

from collections.abc import Sequence
from dataclasses import replace

from scanner import catalogue
from scanner.evidence import Evidence
from scanner.verdict.suspects import most_suspicious


def narrowed(
    evidence: Evidence, effort: str = "default", without: Sequence[str] = (), baseline: bool = False
) -> Evidence:
    """The part that a scan with these flags would have measured."""
    names = list(evidence.planned)
    if evidence.images and not evidence.by_name:
        names = catalogue.choose((), effort, not evidence.stand_ins, evidence.photos, bool(evidence.baselines))
    names = [name for name in names if name not in without and (baseline or name != catalogue.CHANGES)]
    evidence = replace(
        evidence,
        planned=tuple(names),
        measurements=tuple(one for one in evidence.measurements if one.detector in names),
        unable={name: reason for name, reason in evidence.unable.items() if name in names},
        kinship=evidence.kinship if baseline else None,
    )
    return on_suspects_only(evidence, effort)


def on_suspects_only(evidence: Evidence, effort: str = "default") -> Evidence:
    """Each long search keeps the classes that the cheaper ones would have given it."""
    kept = replace(evidence, measurements=())
    for measurement in sorted(evidence.measurements, key=lambda one: catalogue.DETECTORS[one.detector].cost):
        suspects = most_suspicious(measurement.detector, kept, effort)
        if suspects and len({reading.target for reading in measurement.readings}) > len(suspects):
            measurement = replace(measurement, readings=tuple(r for r in measurement.readings if r.target in suspects))
        kept = kept.plus(measurement)
    return kept
