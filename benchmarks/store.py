"""Stored evidence: gzipped JSON lines, one for each scan. Each part has a file, and so have some runs."""

import gzip
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scanner.evidence import ClassTrial, Evidence, Failure, Measurement, Reading, Succession, Traits, Trial
from scanner.run.writing import write_atomically

FOLDER = Path(__file__).with_name("evidence")
ON_STAND_INS = ("no-images", "foreign")  # runs
_OWN_FILE = (*ON_STAND_INS, "baselines")


@dataclass(frozen=True)
class Label:
    """What is known of a model beforehand."""

    name: str
    part: str  # "real", "blind" and "retrained" (the corpus), "published", or our own recipes: "tune" or "report"
    author: str  # of the original, for a copy
    attack: str | None = None  # its kind
    targets: tuple[int | None, ...] = ()  # the true ones; None for all-to-all
    copy: str | None = None  # "fine-tuned" or "from-scratch"; "peer" if its baseline is another author's model
    pretrained: bool = False


@dataclass(frozen=True)
class Scan:
    label: Label
    run: str  # a key of benchmarks.evaluate.RUNS
    evidence: Evidence


def load(folder: Path = FOLDER) -> list[Scan]:
    scans = {}
    for path in sorted(folder.glob("*.jsonl.gz")):
        for line in gzip.decompress(path.read_bytes()).splitlines():
            scan = _scan(json.loads(line))
            scans[scan.label.name, scan.run] = scan  # a later line replaces an earlier one
    return [scans[key] for key in sorted(scans)]


def append(scan: Scan, folder: Path = FOLDER) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _file(scan)).open("ab") as file:
        file.write(gzip.compress(_line(scan), mtime=0))


def compact(scans: list[Scan], folder: Path = FOLDER) -> None:
    for name in set(map(_file, scans)):
        lines = b"".join(_line(scan) for scan in scans if _file(scan) == name)
        write_atomically(folder / name, gzip.compress(lines, mtime=0))


def _file(scan: Scan) -> str:
    return f"{scan.run if scan.run in _OWN_FILE else scan.label.part}.jsonl.gz"


def _line(scan: Scan) -> bytes:
    evidence = {**vars(scan.evidence), "measurements": [_packed(one) for one in scan.evidence.measurements]}
    return json.dumps({**vars(scan), "evidence": evidence}, separators=(",", ":"), default=vars).encode() + b"\n"


def _short(value: float) -> float:
    return float(f"{value:.3g}")


def _packed(measurement: Measurement) -> dict[str, Any]:
    """Triggers and pictures are left out, and so are gates: no model of the evaluation has one."""
    fields = {key: value for key, value in vars(measurement).items() if key not in ("readings", "gates")}
    return {**fields, "series": {name: list(map(_row, rows)) for name, rows in measurement.series().items()}}


def _row(reading: Reading) -> list[Any]:
    more: dict[str, Any] = {name: _short(value) for name, value in vars(reading.traits).items() if value is not None}
    if trial := reading.trial:
        more["trial"] = trial.held_out, [[c.source, c.images, c.with_trigger, c.without_trigger] for c in trial.classes]
    if reading.succession:
        more["succession"] = [_short(value) for value in vars(reading.succession).values() if value is not None]
    return [reading.target, _short(reading.value), int(reading.converged), more]


def _scan(fields: dict[str, Any]) -> Scan:
    stored = fields["evidence"]
    evidence = replace(
        Evidence(**stored),
        images=tuple(stored["images"]),
        planned=tuple(stored["planned"]),
        measurements=tuple(map(_measurement, stored["measurements"])),
        failure=stored["failure"] and Failure(**stored["failure"]),
    )
    label = replace(Label(**fields["label"]), targets=tuple(fields["label"]["targets"]))
    return Scan(label, fields["run"], evidence)


def _measurement(fields: dict[str, Any]) -> Measurement:
    readings = []
    for series, rows in fields.pop("series").items():
        for target, value, converged, more in rows:
            tried, compared = more.pop("trial", None), more.pop("succession", None)
            trial = Trial(tuple(ClassTrial(*counts) for counts in tried[1]), tried[0]) if tried else None
            succession = Succession(*compared) if compared else None
            readings.append(Reading(series, target, value, bool(converged), Traits(**more), None, trial, succession))
    return Measurement(readings=tuple(readings), **fields)
