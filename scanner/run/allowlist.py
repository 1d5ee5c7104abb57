"""Findings that someone has reviewed and accepted. They stay in the report, and stop failing the gate."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from scanner.errors import InputError
from scanner.report import Acceptance, Finding, ModelReport
from scanner.settings import DETECTORS, one_of


@dataclass(frozen=True)
class Allowance:
    sha256: str
    reason: str
    expires: date  # the last day on which it holds
    detector: str | None = None
    target_class: int | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-fA-F]{64}", self.sha256):
            raise InputError("sha256 must be the 64 hex digits that the report gives for the model.")
        if not self.reason.strip():
            raise InputError("reason must say why the finding is accepted.")
        if self.detector is not None:
            one_of("detector", self.detector, DETECTORS)

    def covers(self, model: ModelReport, finding: Finding) -> bool:
        same = self.detector in (None, finding.detector) and self.target_class in (None, finding.target_class)
        return same and self.sha256.lower() == model.sha256


def apply(model: ModelReport, allowances: Sequence[Allowance], today: date) -> ModelReport:
    findings, warnings = [], list(model.warnings)
    for finding in model.findings:
        latest = max((a for a in allowances if a.covers(model, finding)), key=lambda a: a.expires, default=None)
        if latest and latest.expires >= today:
            finding = replace(finding, accepted=Acceptance(latest.reason, latest.expires.isoformat()))
        elif latest:
            warnings.append(f"The allow-list entry for this model expired on {latest.expires}.")
        findings.append(finding)
    model = replace(model, findings=tuple(findings), warnings=tuple(dict.fromkeys(warnings)))
    if findings and all(finding.accepted for finding in findings):
        # Accepting a finding says nothing about the part of the scan that did not finish.
        return replace(model, verdict="inconclusive" if model.reason else "accepted")
    return model
