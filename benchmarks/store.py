"""Stored evidence: one gzipped file of JSON lines for each part, and one line for each scan."""

import gzip
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scanner.evidence import ClassTrial, Evidence, Failure, Measurement, Reading, Traits, Trial
from scanner.run.writing import write_atomically

FOLDER = Path(__file__).with_name("evidence")


@dataclass(frozen=True)
class Scan:
    name: str  # PART-GROUP-...
    run: str  # a key of benchmarks.evaluate.RUNS
    group: str
    targets: tuple[int | None, ...]  # the true ones
    accuracy: float
    evidence: Evidence
    sources: tuple[int, int, int] | None = None  # of the source classes: reported and true, reported, and true

    @property
    def part(self) -> str:
        return self.name.partition("-")[0]


def load(folder: Path = FOLDER) -> list[Scan]:
    scans = {}
    for path in sorted(folder.glob("*.jsonl.gz")):
        for line in gzip.decompress(path.read_bytes()).splitlines():
            scan = _scan(json.loads(line))
            scans[scan.name, scan.run] = scan  # a later line replaces an earlier one
    return [scans[key] for key in sorted(scans)]


def append(scan: Scan, folder: Path = FOLDER) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{scan.part}.jsonl.gz").open("ab") as file:
        file.write(gzip.compress(_line(scan), mtime=0))


def compact(scans: list[Scan], folder: Path = FOLDER) -> None:
    for part in {scan.part for scan in scans}:
        lines = b"".join(_line(scan) for scan in scans if scan.part == part)
        write_atomically(folder / f"{part}.jsonl.gz", gzip.compress(lines, mtime=0))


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
    traits = {name: _short(value) for name, value in vars(reading.traits).items() if value is not None}
    row: list[Any] = [reading.target, _short(reading.value), int(reading.converged), traits]
    if trial := reading.trial:
        row += [trial.held_out, [[c.source, c.images, c.with_trigger, c.without_trigger] for c in trial.classes]]
    return row


def _scan(fields: dict[str, Any]) -> Scan:
    stored = fields["evidence"]
    evidence = replace(
        Evidence(**stored),
        images=tuple(stored["images"]),
        planned=tuple(stored["planned"]),
        measurements=tuple(map(_measurement, stored["measurements"])),
        failure=stored["failure"] and Failure(**stored["failure"]),
    )
    sources = fields["sources"] and tuple(fields["sources"])
    return replace(Scan(**fields), targets=tuple(fields["targets"]), evidence=evidence, sources=sources)


def _measurement(fields: dict[str, Any]) -> Measurement:
    readings = []
    for series, rows in fields.pop("series").items():
        for target, value, converged, traits, *tried in rows:
            trial = Trial(tuple(ClassTrial(*counts) for counts in tried[1]), tried[0]) if tried else None
            readings.append(Reading(series, target, value, bool(converged), Traits(**traits), trial=trial))
    return Measurement(readings=tuple(readings), **fields)
