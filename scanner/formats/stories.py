"""One backdoor is one story, however many detectors saw it."""

from collections.abc import Sequence
from dataclasses import dataclass

from scanner.report import Acceptance, Finding, ModelReport


@dataclass(frozen=True)
class Story:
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
        """The finding whose trigger is likeliest to be the planted one."""
        return max(self.findings, key=lambda finding: (bool(finding.source_classes), finding.effect_size or 0))

    @property
    def accepted(self) -> Acceptance | None:
        return self.findings[0].accepted if all(finding.accepted for finding in self.findings) else None


def stories(model: ModelReport) -> list[Story]:
    """Findings first, then suspects."""
    return _grouped(model.findings, suspect=False) + _grouped(model.suspects, suspect=True)


def _grouped(findings: Sequence[Finding], suspect: bool) -> list[Story]:
    groups: dict[object, list[Finding]] = {}
    for finding in findings:
        groups.setdefault(_subject(finding), []).append(finding)
    return [Story(tuple(group), suspect) for group in groups.values()]


def _subject(finding: Finding) -> object:
    if finding.target_class is not None:
        return finding.target_class
    return "all-to-all" if finding.pairs else (finding.detector, finding.nodes)
