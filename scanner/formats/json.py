"""The JSON report, and its schema."""

import json
import re
from dataclasses import asdict
from typing import Any

from scanner.accounts import Kind
from scanner.formats import atlas
from scanner.report import ModelReport, Report

# Stored reports of the same schema version can be older than these fields.
_OPTIONAL = {
    "Report": ("skipped", "warnings"),
    "ModelReport": (
        "suspects",
        "weaknesses",
        "coverage",
        "assurance",
        "files",
        "baseline_sha256",
        "too_close",
        "foreign_images",
    ),
    "Finding": ("pairs", "output", "trigger", "trial", "comparison", "baseline", "atlas_technique"),
    "DetectorReport": ("output",),
    "ClassScore": ("screened",),
}
_KINDS: dict[str, Kind] = {"findings": "backdoor", "suspects": "suspect", "weaknesses": "weakness"}


def as_data(model: ModelReport) -> dict[str, Any]:
    data = asdict(model, dict_factory=lambda fields: {key: value for key, value in fields if key != "exhibit"})
    for field, kind in _KINDS.items():
        for finding in data[field]:
            finding["atlas_technique"] = atlas.technique(kind, finding["detector"])
    return data


def render(report: Report) -> str:
    models = [as_data(model) for model in report.models]
    run = {"skipped": [asdict(file) for file in report.skipped], "warnings": report.warnings}
    return dumps({"schema_version": report.schema_version, "verdict": report.verdict, "models": models, **run})


def dumps(data: object) -> str:
    """The escape gives a parser the same string, and a CI runner no `##[command]`."""
    return re.sub(r"##(?=(vso)?\[)", r"#\\u0023", json.dumps(data, indent=2)) + "\n"


def schema() -> dict[str, Any]:
    """What docs/report.schema.json holds."""
    from pydantic import TypeAdapter

    described = TypeAdapter(Report).json_schema()
    definitions = described["$defs"]
    del definitions["Exhibit"], definitions["Finding"]["properties"]["exhibit"]
    described["properties"]["verdict"] = definitions["ModelReport"]["properties"]["verdict"]
    technique = {"title": "Atlas Technique", "type": "string", "description": "Its MITRE ATLAS id, such as AML.T0147."}
    definitions["Finding"]["properties"]["atlas_technique"] = technique
    for definition in [described, *definitions.values()]:
        optional = _OPTIONAL.get(definition["title"], ())
        definition["required"] = [name for name in definition["properties"] if name not in optional]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **described}
