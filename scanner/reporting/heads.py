"""Scan each head of a model in turn, and make one report of them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

from converters.outputs import Outputs, Stray
from scanner.accounts import every_account
from scanner.errors import OutOfTime
from scanner.report import Finding, ModelReport, worst
from scanner.subject.preparation import Part, Prepared

Prepare = Callable[[Part], Prepared]
Scan = Callable[[Prepared], ModelReport]

_NAMED = 5  # outputs


def scan_all(roles: Outputs, wanted: str | None, prepare: Prepare, scan: Scan) -> ModelReport:
    """`wanted` narrows the scan to one head."""
    names = [wanted] if wanted else [head.output for head in roles.heads]
    reports = _scan_each(names, roles, prepare, scan)
    report = _merged(reports) if len(reports) > 1 else next(iter(reports.values()))
    left_out = tuple(head.output for head in roles.heads if head.output not in reports)
    if report.coverage:
        report = replace(report, coverage=replace(report.coverage, outputs=tuple(reports), outputs_left_out=left_out))
    unjudged = [stray.output for stray in roles.strays if not stray.rivals]
    gaps = [
        f"{what}: {', '.join(map(repr, outputs[:_NAMED]))}{', ...' if outputs[_NAMED:] else ''}"
        for what, outputs in (
            ("further outputs that may hold class scores", [*left_out, *unjudged]),
            ("outputs that are not class scores", [name for name in roles.others if name not in reports]),
        )
        if outputs
    ]
    report = replace(report, not_tested=(*report.not_tested[:-1], *gaps, *report.not_tested[-1:]))
    for stray in roles.strays:
        if stray.rivals:
            report = replace(report, verdict="backdoor", findings=(*report.findings, _finding(stray, roles)))
        elif not wanted:
            report = _doubted(report, _unscannable(stray, names[0]))
    return report


def _doubted(report: ModelReport, doubt: str) -> ModelReport:
    """A doubt takes nothing from a finding, but rules out `clean`, also once the findings are accepted."""
    if report.doubt:
        return report
    return replace(report, verdict=worst([report.verdict, "inconclusive"]), reason=doubt, too_close=False)


def _scan_each(names: Sequence[str], roles: Outputs, prepare: Prepare, scan: Scan) -> dict[str, ModelReport]:
    """First the heads that fit the images. These settle the preprocessing, with which the rest label the images."""
    likely = [name for name in names if name not in roles.embeddings]
    shares, reports, choice, first = max(len(likely), 1), dict[str, ModelReport](), None, None
    for name in names:
        prepared = prepare(Part(name, choice, shares))
        first = first or prepared
        if prepared.failure is None and (name in likely or not likely or not prepared.doubt):
            reports[name], choice = scan(prepared), choice or prepared.choice
        elif isinstance(prepared.failure, OutOfTime):
            return {**reports, name: scan(prepared)}
    if not reports:
        assert first
        return {names[0]: scan(first)}
    for name in likely:
        if name not in reports:
            prepared = prepare(Part(name, choice, shares, own_labels=True))
            report = scan(prepared)
            advised = f"{report.reason} To scan only the output that fits, give --scores {next(iter(reports))}."
            reports[name] = replace(report, reason=advised) if prepared.failure else report
    return reports


def _merged(reports: dict[str, ModelReport]) -> ModelReport:
    each = [_named(report, name) for name, report in reports.items()]
    doubts = sorted((one for one in each if one.reason), key=lambda one: one.too_close)
    shown = [one.class_names for one in each if every_account(one)] or [each[0].class_names]
    findings = _without_repeats([finding for one in each for finding in one.findings])
    told = next((one for one in doubts if one.doubt or not findings), None)
    return replace(
        each[0],
        verdict=worst(one.verdict for one in each),
        reason=told.reason if told else None,
        too_close=bool(told and told.too_close),
        findings=findings,
        suspects=tuple(chain.from_iterable(one.suspects for one in each)),
        weaknesses=tuple(chain.from_iterable(one.weaknesses for one in each)),
        detectors=tuple(chain.from_iterable(one.detectors for one in each)),
        warnings=_lines({name: report.warnings for name, report in reports.items()}, "Output {!r}: {}"),
        not_tested=_lines({name: report.not_tested for name, report in reports.items()}, "in output {!r}, {}"),
        class_names=shown[0] if len(set(shown)) == 1 else (),
        parity_error=max((one.parity_error for one in each if one.parity_error is not None), default=None),
        foreign_images=any(one.foreign_images for one in each),
        timed_out=any(one.timed_out for one in each),
    )


def _named(report: ModelReport, output: str) -> ModelReport:
    reason = report.reason
    if report.too_close:
        reason = f"{reason} It is in output {output!r}."
    elif reason:
        reason = f"output {output!r}: {reason}"
    return replace(
        report,
        reason=reason,
        findings=tuple(replace(finding, output=output) for finding in report.findings),
        suspects=tuple(replace(finding, output=output) for finding in report.suspects),
        weaknesses=tuple(replace(finding, output=output) for finding in report.weaknesses),
        detectors=tuple(replace(detector, output=output) for detector in report.detectors),
    )


def _without_repeats(findings: list[Finding]) -> tuple[Finding, ...]:
    """The graph check sees a gate from every head, but can fire it only in those that it leads to."""
    fired = {finding.nodes for finding in findings if finding.target_class is not None}
    kept = []
    for finding in findings:
        if not finding.nodes or finding.target_class is not None or finding.nodes not in fired:
            kept.append(finding)
            fired.add(finding.nodes)
    return tuple(kept)


def _lines(by_output: dict[str, tuple[str, ...]], form: str) -> tuple[str, ...]:
    """Those that hold for some heads only name them, and come first."""
    first, *others = by_output.values()
    common = [line for line in first if all(line in lines for lines in others)]
    own = [form.format(name, line) for name, lines in by_output.items() for line in lines if line not in common]
    return (*own, *common)


def _finding(stray: Stray, roles: Outputs) -> Finding:
    scores = ", ".join(repr(head.output) for head in roles.heads[:_NAMED])
    summary = (
        f"Output {stray.output!r} does not follow from the scores that were scanned ({scores}): it has its own way "
        "from the pixels, so it can name any class whatever the scores are."
    )
    return Finding("graph", None, (), None, summary, nodes=stray.nodes, output=stray.output)


def _unscannable(stray: Stray, head: str) -> str:
    cause = f"cannot be converted ({stray.failure})" if stray.failure else "is a label whose scores are no output"
    return (
        f"output {stray.output!r} {cause}, so it was not scanned. Export the model with that head's logits, "
        f"or give --scores {head} to scan only that output."
    )
