"""Reports for tests that need no scan, built from one that the first release wrote."""

import io
from dataclasses import replace
from pathlib import Path

from PIL import Image
from pydantic import TypeAdapter

from scanner.report import Exhibit, Finding, Report

STORED = Path(__file__).parent / "a699d39" / "report.json"


def _exhibit():
    png = io.BytesIO()
    Image.new("RGB", (4, 4)).save(png, "PNG")
    return Exhibit(b"arrays", (png.getvalue(),) * 3, 0, 7)


(_OLD,) = TypeAdapter(Report).validate_json(STORED.read_text()).models
# Two detectors that agree on class 7.
ADDITIVE, PATCH = (replace(finding, p_value=0.00123, exhibit=_exhibit()) for finding in _OLD.findings)
BACKDOORED = replace(_OLD, findings=(ADDITIVE, PATCH))
CLEAN = replace(_OLD, path="a-clean.onnx", verdict="clean", findings=())
SUSPECTED = replace(CLEAN, path="m.onnx", verdict="inconclusive", reason="too close to call: 7.", suspects=(PATCH,))
GATE = Finding("graph", None, (), None, "A side path watches the input.", nodes=("gate (Where)",))
ALL_TO_ALL = replace(PATCH, target_class=None, sources=(), pairs=tuple((y, (y + 1) % 10) for y in range(10)))
