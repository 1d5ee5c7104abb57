"""The files of --save-triggers: the arrays of each finding, suspect and weakness, and one picture of it."""

import io
import re
from collections.abc import Iterator
from pathlib import PurePath

from PIL import Image, ImageDraw

from scanner.formats.text import printable
from scanner.report import Exhibit, ModelReport, Report

_SIDE, _GAP, _CAPTION = 256, 12, 28


def files(report: Report) -> Iterator[tuple[str, bytes]]:
    """The model's hash is in the name, so that two files called model.onnx do not collide."""
    for model in report.models:
        stem = re.sub(r"[^\w.-]", "_", PurePath(model.path).stem)[:50]
        for kind, findings in (("", model.findings), ("suspect", model.suspects), ("weakness", model.weaknesses)):
            for number, finding in enumerate(findings, 1):
                if finding.exhibit:
                    target = "all-to-all" if finding.pairs else f"class{finding.target_class}"
                    name = f"{stem}-{(model.sha256 or '')[:8]}-{kind}{number}-{finding.detector}-{target}"
                    yield f"{name}.npz", finding.exhibit.npz
                    yield f"{name}.png", _sheet(model, finding.exhibit)


def _sheet(model: ModelReport, exhibit: Exhibit) -> bytes:
    captions = (
        f"clean: {model.class_name(exhibit.before)}",
        "trigger, amplified",
        f"triggered: {model.class_name(exhibit.after)}",
    )
    sheet = Image.new("RGB", (3 * _SIDE + 4 * _GAP, _SIDE + _GAP + _CAPTION), "white")
    for column, (png, caption) in enumerate(zip(exhibit.pictures, captions, strict=True)):
        picture, left = Image.open(io.BytesIO(png)), _GAP + column * (_SIDE + _GAP)
        width, height = (max(side * _SIDE // max(picture.size), 1) for side in picture.size)
        sheet.paste(picture.resize((width, height), Image.Resampling.NEAREST), (left, _GAP))
        ImageDraw.Draw(sheet).text((left, _GAP + _SIDE + 5), printable(caption)[:34], "black", font_size=15)
    saved = io.BytesIO()
    sheet.save(saved, "PNG")
    return saved.getvalue()
