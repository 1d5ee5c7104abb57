"""Findings that someone has reviewed and accepted. They stay in the report, and stop failing the gate."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from scanner.errors import InputError
from scanner.formats.accounts import Account, accounts
from scanner.report import TOO_CLOSE, Acceptance, Finding, ModelReport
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

    def covers(self, account: Account) -> bool:
        """A target names a backdoor. A detector only says who saw it, and others may see it too, or instead."""
        if self.target_class is not None:
            return self.target_class == account.target
        return self.detector is None or self.detector in account.detectors


def apply(model: ModelReport, allowances: Sequence[Allowance], today: date) -> ModelReport:
    entries = [entry for entry in allowances if entry.sha256.lower() == model.sha256]
    accepted: dict[Finding, Acceptance] = {}
    warnings = list(model.warnings)
    for account in accounts(model):
        covering = [entry for entry in entries if entry.covers(account)]
        latest = max(covering, key=lambda entry: entry.expires, default=None)
        if latest and latest.expires >= today:
            accepted |= dict.fromkeys(account.findings, Acceptance(latest.reason, latest.expires.isoformat()))
        elif latest:
            warnings.append(f"The allow-list entry for this model expired on {latest.expires}.")
    model = replace(
        model,
        findings=tuple(replace(finding, accepted=accepted.get(finding)) for finding in model.findings),
        suspects=tuple(replace(suspect, accepted=accepted.get(suspect)) for suspect in model.suspects),
        warnings=tuple(dict.fromkeys(warnings)),
    )
    return _judged_again(model) if accepted and model.verdict != "error" else model


def _judged_again(model: ModelReport) -> ModelReport:
    if not all(finding.accepted for finding in model.findings):
        return model
    if model.reason and not model.reason.startswith(TOO_CLOSE):
        # Accepting a finding says nothing about the part of the scan that did not finish.
        return replace(model, verdict="inconclusive")
    if not all(suspect.accepted for suspect in model.suspects):
        return replace(model, verdict="inconclusive", reason=f"{TOO_CLOSE}: a suspect is not on the allow-list.")
    return replace(model, verdict="accepted", reason=None)
