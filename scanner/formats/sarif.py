"""SARIF 2.1.0, with the properties that GitHub code scanning requires."""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from scanner.formats import wording
from scanner.formats.accounts import Account, accounts
from scanner.formats.json import dumps
from scanner.formats.text import printable
from scanner.formats.wording import ADVICE
from scanner.report import ModelReport, Report
from scanner.settings import DETECTORS
from scanner.version import __version__

_SCHEMA = "https://json.schemastore.org/sarif-2.1.0.json"


@dataclass(frozen=True)
class _Rule:
    title: str
    advice: str
    level: str = "error"
    severity: str | None = None  # GitHub's: 9 is critical and 5 is medium. Without one it is no security alert.


_RULES = {
    **{name: _Rule(f"Backdoor found by the {name} detector", ADVICE["backdoor"], severity="9.0") for name in DETECTORS},
    "suspect": _Rule("A trigger that is too close to call", wording.SUSPECT_ADVICE, severity="5.0"),
    "inconclusive": _Rule("The backdoor scan was inconclusive", ADVICE["inconclusive"], severity="5.0"),
    "error": _Rule("The model could not be scanned for backdoors", ADVICE["error"], severity="5.0"),
    # GitHub ignores `suppressions` and takes the severity from the rule, so what is accepted needs its own.
    "accepted": _Rule("A finding on the allow-list", "It counts again when its entry expires.", level="note"),
}


def render(report: Report) -> str:
    rules = [_described(name, rule) for name, rule in _RULES.items()]
    run = {
        "tool": {"driver": {"name": "lred-scanner", "semanticVersion": __version__, "rules": rules}},
        "invocations": [{"executionSuccessful": True, "exitCode": report.exit_code}],
        "artifacts": [_artifact(model) for model in report.models],
        "results": [result for model in report.models for result in _results(model)],
    }
    return dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]})


def _described(name: str, rule: _Rule) -> dict[str, Any]:
    return {
        "id": f"lred/{name}",
        "shortDescription": {"text": rule.title},
        "fullDescription": {"text": f"{rule.title}. {rule.advice}"},
        "help": {"text": rule.advice},
        "defaultConfiguration": {"level": rule.level},
        "properties": {"tags": ["security"], "security-severity": rule.severity} if rule.severity else {},
    }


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
    for account in accounts(model):
        yield _account(model, account)
    if model.verdict in ("inconclusive", "error") and not wording.only_suspected(model):
        yield _result(model, model.verdict, printable(model.reason or ""), None)


def _account(model: ModelReport, account: Account) -> dict[str, Any]:
    # In a fixed order, so that an alert keeps its rule when the detectors' strengths change places.
    first = min(account.findings, key=lambda finding: list(DETECTORS).index(finding.detector))
    rule = "accepted" if account.accepted else "suspect" if account.suspect else first.detector
    text = " ".join([f"{wording.title(model, account)}.", *wording.evidence(model, account)])
    result = _result(model, rule, text, (first.target_class, first.nodes))
    result["properties"] = {"detectors": account.detectors, "targetClass": account.target}
    if account.accepted:
        result["suppressions"] = [{"kind": "external", "status": "accepted", "justification": account.accepted.reason}]
    return result


def _result(model: ModelReport, rule: str, text: str, identity: object) -> dict[str, Any]:
    # In a SARIF message, brackets make links and braces make placeholders.
    text = re.sub(r"[{}]", r"\g<0>\g<0>", re.sub(r"[\\\[\]<]", r"\\\g<0>", text))
    region = {"startLine": 1, "startColumn": 1, "endLine": 1, "endColumn": 1}
    fingerprint = hashlib.sha256(ascii((model.sha256, rule, identity)).encode()).hexdigest()
    return {
        "ruleId": f"lred/{rule}",
        "level": _RULES[rule].level,
        "message": {"text": text},
        "locations": [{"physicalLocation": {"artifactLocation": {"uri": _uri(model.path)}, "region": region}}],
        "partialFingerprints": {"primaryLocationLineHash": fingerprint[:32]},
    }
