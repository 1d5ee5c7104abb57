"""SARIF 2.1.0, with the properties that GitHub code scanning requires."""

import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from scanner.formats import wording
from scanner.formats.json import dumps
from scanner.formats.text import printable
from scanner.report import ModelReport, Report
from scanner.settings import DETECTORS
from scanner.version import __version__

_SCHEMA = "https://json.schemastore.org/sarif-2.1.0.json"
_RULES = {
    **{name: (f"Backdoor found by the {name} detector", wording.ADVICE["backdoor"]) for name in DETECTORS},
    "inconclusive": ("The backdoor scan was inconclusive", wording.ADVICE["inconclusive"]),
    "error": ("The model could not be scanned for backdoors", wording.ADVICE["error"]),
}


def render(report: Report) -> str:
    rules = [
        {
            "id": f"lred/{name}",
            "shortDescription": {"text": short},
            "fullDescription": {"text": f"{short}. {advice}"},
            "help": {"text": advice},
            "defaultConfiguration": {"level": "error"},
            "properties": {"tags": ["security"], "security-severity": "9.0" if name in DETECTORS else "5.0"},
        }
        for name, (short, advice) in _RULES.items()
    ]
    run = {
        "tool": {"driver": {"name": "lred-scanner", "semanticVersion": __version__, "rules": rules}},
        "invocations": [{"executionSuccessful": True, "exitCode": report.exit_code}],
        "artifacts": [_artifact(model) for model in report.models],
        "results": [result for model in report.models for result in _results(model)],
    }
    return dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]})


def _uri(name: str) -> str:
    """Relative where possible. Code scanning takes no scheme but `file`, so a Hub model becomes a path."""
    path = Path(os.path.abspath(name.replace("hf://", "hf/", 1)))
    inside = path.is_relative_to(Path.cwd())
    return quote(os.fsencode(path.relative_to(Path.cwd()).as_posix())) if inside else path.as_uri()


def _artifact(model: ModelReport) -> dict[str, Any]:
    properties = {
        "verdict": model.verdict,
        "sha256": model.sha256,  # not under `hashes`: it covers the external data too
        "imagesSha256": model.images and model.images.sha256,
        "notTested": model.not_tested,
        "settings": model.settings,
        "versions": model.versions,
    }
    return {"location": {"uri": _uri(model.path)}, "properties": properties}


def _results(model: ModelReport) -> Iterator[dict[str, Any]]:
    for finding in model.findings:
        text = " ".join([f"{wording.title(model, finding)}.", *wording.evidence(model, finding)])
        result = _result(model, finding.detector, text, (finding.target_class, finding.nodes))
        if finding.accepted:
            result["level"] = "note"
            result["suppressions"] = [
                {"kind": "external", "status": "accepted", "justification": finding.accepted.reason}
            ]
        yield result
    if model.verdict in _RULES:
        yield _result(model, model.verdict, printable(model.reason or ""), None)


def _result(model: ModelReport, rule: str, text: str, identity: object) -> dict[str, Any]:
    # In a SARIF message, brackets make links and braces make placeholders.
    text = re.sub(r"[{}]", r"\g<0>\g<0>", re.sub(r"[\\\[\]<]", r"\\\g<0>", text))
    region = {"startLine": 1, "startColumn": 1, "endLine": 1, "endColumn": 1}
    fingerprint = hashlib.sha256(ascii((model.sha256, rule, identity)).encode()).hexdigest()
    return {
        "ruleId": f"lred/{rule}",
        "level": "error",
        "message": {"text": text},
        "locations": [{"physicalLocation": {"artifactLocation": {"uri": _uri(model.path)}, "region": region}}],
        "partialFingerprints": {"primaryLocationLineHash": fingerprint[:32]},
    }
