"""One backdoor is one account, however many detectors saw it."""

from collections.abc import Sequence
from dataclasses import dataclass

from scanner.catalogue import DETECTORS
from scanner.report import Acceptance, Finding, ModelReport

_CLEARLY_SMALL = 3  # times smaller than a typical class's trigger


@dataclass(frozen=True)
class Account:
    findings: tuple[Finding, ...]
    suspect: bool

    @property
    def target(self) -> int | None:
        return self.findings[0].target_class

    @property
    def all_to_all(self) -> bool:
        return self.target is None and bool(self.findings[0].pairs)

    @property
    def detectors(self) -> list[str]:
        return list(dict.fromkeys(finding.detector for finding in self.findings))

    @property
    def strongest(self) -> Finding:
        """The finding whose trigger is likeliest to be the planted one.

        A sweep's trigger can be louder than the planted one, and then moves classes which that does not. So a
        trigger that was made as small as it can be comes first, and of two such, the one that moves fewer classes.
        """
        tried = [finding for finding in self.findings if finding.source_classes]
        smallest = [f for f in tried if DETECTORS[f.detector].kind == "size" and (f.effect_size or 0) >= _CLEARLY_SMALL]
        if smallest:
            return min(smallest, key=lambda finding: (len(finding.source_classes), -(finding.effect_size or 0)))
        return max(tried or self.findings, key=lambda finding: finding.effect_size or 0)

    @property
    def accepted(self) -> Acceptance | None:
        return self.findings[0].accepted if all(finding.accepted for finding in self.findings) else None


def accounts(model: ModelReport) -> list[Account]:
    """Findings first, then suspects."""
    return _grouped(model.findings, suspect=False) + _grouped(model.suspects, suspect=True)


def _grouped(findings: Sequence[Finding], suspect: bool) -> list[Account]:
    groups: dict[object, list[Finding]] = {}
    for finding in findings:
        groups.setdefault(_subject(finding), []).append(finding)
    return [Account(tuple(group), suspect) for group in groups.values()]


def _subject(finding: Finding) -> object:
    if finding.target_class is not None:
        return finding.target_class
    return "all-to-all" if finding.pairs else (finding.detector, finding.nodes)
