"""Finished reports, one file each, named by everything that the result depends on."""

import base64
import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path

from pydantic import ConfigDict, TypeAdapter

from scanner.report import SCHEMA_VERSION, ModelReport
from scanner.run.writing import write_atomically
from scanner.settings import Settings
from scanner.subject.sources import Sources

_CODEC = TypeAdapter(list[ModelReport], config=ConfigDict(val_json_bytes="base64"))


def entry(folder: Path, base: ModelReport, sources: Sources, settings: Settings) -> Path:
    """The key has the contents of files, not their paths, so a copied or renamed model is still known."""
    images = sources.images
    key = [
        SCHEMA_VERSION,
        base.sha256,
        base.versions,
        replace(settings, images=None, labels=None, baselines=(), timeout=None, threads=None, fail_on=()).as_dict(),
        images and [images.sha256, images.notes, images.order, images.empty],
        [text and [text.path.suffix, text.content] for text in sources.texts],
        [baseline.sha256 for baseline in sources.baselines],
        _code(),
    ]
    return folder / f"{hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()}.json"


def _code() -> str:
    """Two installs from git can share a version number and differ in their detectors."""
    root = Path(__file__).parents[2]
    sources = sorted(path for package in ("converters", "scanner") for path in (root / package).rglob("*.py"))
    sources.append(root / "scanner" / "verdict" / "calibration.json")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def load(file: Path) -> ModelReport | None:
    """A damaged entry is a miss."""
    try:
        (report,) = _CODEC.validate_python(json.loads(file.read_bytes()))
    except (OSError, ValueError, RecursionError):
        return None
    return report


def store(file: Path, report: ModelReport) -> ModelReport:
    """Keep a scan that ran to its end. Returns the report, with a warning if it could not be kept."""
    if report.verdict == "error" or report.timed_out or (report.verdict == "backdoor" and report.reason):
        return report
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, _encoded(report))
    except (OSError, ValueError):
        return replace(
            report,
            warnings=(*report.warnings, "The result was not cached. Give a writable --cache-dir, or --no-cache."),
        )
    return report


def _encoded(report: ModelReport) -> bytes:
    """Not with pydantic, whose JSON cannot hold the name of a file that is not UTF-8."""
    return json.dumps([asdict(report)], default=lambda data: base64.urlsafe_b64encode(data).decode()).encode()
