"""Markdown for a CI job's summary."""

import re
from collections.abc import Iterator

from scanner.formats import wording
from scanner.formats.accounts import accounts
from scanner.formats.text import printable
from scanner.report import ModelReport, Report


def _text(text: str) -> str:
    """Character references, because they also stop links, mentions and emoji, which a backslash does not."""
    return re.sub(
        r"[\\`*_\[\]<>&|~#@$!]|:(?! )|(?<=www)\.|^[-+=]|(?<=^\d)[.)]", lambda m: f"&#{ord(m[0])};", printable(text)
    )


def render(report: Report) -> str:
    lines = [f"# Backdoor scan: {report.verdict}", "", "| Verdict | Model | Detail |", "| --- | --- | --- |"]
    models = report.worst_first()
    lines += [f"| **{m.verdict}** | {_text(m.path)} | {_text(wording.headline(m))} |" for m in models]
    for model in models:
        lines += ["", *_model(model)]
    return "\n".join(lines) + "\n"


def _model(model: ModelReport) -> Iterator[str]:
    yield f"## {model.verdict.title()}: {_text(model.path)}\n"
    if cause := wording.cause(model):
        yield f"{_text(cause)}\n"
    yield wording.advice(model)
    sections = [(wording.title(model, account), wording.evidence(model, account)) for account in accounts(model)]
    record = [f"{label}: {value}" for label, value in wording.facts(model) + wording.provenance(model)]
    for heading, lines in [*sections, ("Warnings", model.warnings), ("Not tested", model.not_tested), ("Scan", record)]:
        if lines:
            yield f"\n### {_text(heading)}\n"
            yield from (f"- {_text(line)}" for line in lines)
