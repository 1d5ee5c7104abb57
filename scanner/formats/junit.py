"""JUnit XML: one test case a model. An inconclusive scan is an error, because a skip would pass a gate."""

from xml.etree import ElementTree as ET

from scanner.formats import wording
from scanner.formats.accounts import accounts
from scanner.formats.text import inert, printable
from scanner.report import ModelReport, Report

_ELEMENTS = {"backdoor": "failure", "error": "error", "inconclusive": "error"}


def render(report: Report) -> str:
    kinds = [_ELEMENTS.get(model.verdict) for model in report.models]
    counts = {"tests": len(kinds), "failures": kinds.count("failure"), "errors": kinds.count("error"), "skipped": 0}
    attributes = {"name": "lred", **{key: str(count) for key, count in counts.items()}}
    root = ET.Element("testsuites", attributes)
    suite = ET.SubElement(root, "testsuite", attributes)
    for model, kind in zip(report.models, kinds, strict=True):
        case = ET.SubElement(suite, "testcase", classname="lred", name=printable(model.path))
        details = _details(model)
        if kind:
            ET.SubElement(case, kind, type=model.verdict, message=wording.headline(model)).text = "\n".join(details)
        notes = [("Warning", line) for line in model.warnings] + [("Not tested", line) for line in model.not_tested]
        record = [printable(f"{k}: {v}") for k, v in (*notes, *wording.facts(model), *wording.provenance(model))]
        ET.SubElement(case, "system-out").text = "\n".join(record if kind else details + record)
    ET.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + inert(ET.tostring(root, "unicode")) + "\n"


def _details(model: ModelReport) -> list[str]:
    """All that a reader needs, because GitLab shows an element's text and not its `message`."""
    lines = [cause] if (cause := wording.cause(model)) else []
    for account in accounts(model):
        lines += [wording.title(model, account), *wording.evidence(model, account)]
    return [*lines, wording.advice(model)]
