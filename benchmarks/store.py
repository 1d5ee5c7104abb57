"""Stored evidence: one gzipped file of JSON lines for each part, and one line for each scan."""

import gzip
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanner.evidence import Evidence, Reading
from scanner.run.writing import write_atomically

FOLDER = Path(__file__).with_name("evidence")


@dataclass(frozen=True)
class Scan:
    name: str  # PART-GROUP-...
    run: str  # a key of benchmarks.evaluate.RUNS
    group: str
    targets: tuple[int | None, ...]  # the true ones
    accuracy: float
    classes: int = 0
    evidence: tuple[Evidence, ...] = ()
    failure: str | None = None  # why the model could not be searched
    screening: int = 0  # image-gradients that were spent before the detectors ran
    sources: tuple[int, int, int] | None = None  # of the source classes: reported and true, reported, and true
    photos: bool = False

    @property
    def part(self) -> str:
        return self.name.partition("-")[0]


def load(folder: Path = FOLDER) -> list[Scan]:
    scans = {}
    for path in sorted(folder.glob("*.jsonl.gz")):
        for line in gzip.decompress(path.read_bytes()).splitlines():
            fields = json.loads(line)
            evidence = tuple(_unpack(one) for one in fields["evidence"])
            fields |= {"targets": tuple(fields["targets"]), "evidence": evidence}
            fields["sources"] = tuple(fields["sources"]) if fields.get("sources") else None
            scans[fields["name"], fields["run"]] = Scan(**fields)  # a later line replaces an earlier one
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
    fields = {**vars(scan), "evidence": [_pack(evidence) for evidence in scan.evidence]}
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n"


def _short(value: float) -> float:
    return float(f"{value:.3g}")


def _pack(evidence: Evidence) -> dict[str, Any]:
    """Triggers are left out, and so are gates: no model of the evaluation has one."""
    series = {
        name: [[r.target, _short(r.value), int(r.converged), {k: _short(v) for k, v in r.traits.items()}] for r in rows]
        for name, rows in evidence.series().items()
    }
    fields = {key: value for key, value in vars(evidence).items() if key not in ("readings", "gates")}
    return {**fields, "series": series}


def _unpack(packed: dict[str, Any]) -> Evidence:
    readings = tuple(
        Reading(name, target, value, bool(converged), traits)
        for name, rows in packed.pop("series").items()
        for target, value, converged, traits in rows
    )
    return Evidence(readings=readings, **packed)
