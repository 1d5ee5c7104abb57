"""The report for a terminal."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from scanner.formats import wording
from scanner.formats.text import inert, printable
from scanner.report import DetectorReport, ModelReport, Report

STYLES = {
    "backdoor": "bold red",
    "error": "bold magenta",
    "inconclusive": "bold yellow",
    "accepted": "bold cyan",
    "clean": "bold green",
}
_ROWS = 12
_BAR = 16


def render(report: Report, width: int = 100, colour: bool = False, unicode: bool = True) -> str:
    parts: list[RenderableType] = []
    if len(report.models) == 1:
        parts += _model(report.models[0], unicode)
    else:
        for model in report.worst_first()[::-1]:  # the worst ends up next to the summary
            if model.findings or model.warnings:
                parts += [*_model(model, unicode), ""]
        parts += _summary(report)
    return to_text(parts, width, colour)


def to_text(parts: Iterable[RenderableType], width: int, colour: bool) -> str:
    out = io.StringIO()
    console = Console(file=out, width=width, force_terminal=colour, color_system="standard" if colour else None)
    for part in parts:
        console.print(part, markup=False, emoji=False, highlight=False)
    return inert("".join(line.rstrip() + "\n" for line in out.getvalue().splitlines()))


def grid(rows: Iterable[Iterable[str | Text]], style: str = "dim") -> Table:
    """Labels on the left, wrapped text on the right."""
    table = Table.grid(padding=(0, 1))
    table.add_column(style=style, no_wrap=True)
    table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else Text(cell) for cell in row))
    return table


def _bullets(heading: str, lines: Iterable[str], style: str = "bold") -> list[RenderableType]:
    rows = [(" -", printable(line)) for line in lines]
    return ["", Text(heading, style), grid(rows)] if rows else []


def _model(model: ModelReport, unicode: bool) -> Iterator[RenderableType]:
    yield Text.assemble((model.verdict.upper(), STYLES[model.verdict]), "  ", (printable(model.path), "bold"))
    if model.reason:
        yield Text(printable(f"Cause: {model.reason}" if not model.findings else f"Incomplete: {model.reason}"))
    yield wording.ADVICE[model.verdict]
    for finding in model.findings:
        yield from _bullets(wording.title(model, finding), wording.evidence(model, finding), STYLES[model.verdict])
        rates = [(s.class_index, s.success_rate) for s in finding.sources if s.success_rate is not None]
        if rates and len(rates) <= _ROWS:
            yield grid(
                [(" -", "Success by source class: " + ", ".join(f"{index}: {rate:.0%}" for index, rate in rates))]
            )
    if scored := [detector for detector in model.detectors if detector.classes]:
        yield ""
        yield Text("How easy each class is to reach, next to a typical class (1x)", "bold")
        for first in range(0, len(scored), 2):
            yield _classes(model, scored[first : first + 2], unicode)
        yield from (Text(wording.caption(detector), "dim") for detector in scored)
    yield from _bullets("Warnings", model.warnings, "bold yellow")
    if model.verdict != "error":
        yield from _bullets("Not tested", model.not_tested)
        yield ""
        yield grid(wording.facts(model))


def _classes(model: ModelReport, detectors: list[DetectorReport], unicode: bool) -> Table:
    shown = sorted(
        {s.class_index for d in detectors for s in wording.most_suspicious(d, _ROWS if len(d.classes) <= _ROWS else 6)}
    )
    total = len(detectors[0].classes)
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="dim")
    table.add_column(
        "class" if len(shown) == total else f"{len(shown)} of {total}", max_width=18, no_wrap=True, overflow="crop"
    )
    columns = []
    for detector in detectors:
        table.add_column(detector.name, justify="right", no_wrap=True)
        table.add_column("", no_wrap=True, overflow="crop")
        top = max(detector.threshold or 1, *(score.effect_size for score in detector.classes))
        scores, flagged = {score.class_index: score for score in detector.classes}, wording.flagged(model, detector)
        values, bars = [], []
        for index in shown:
            bar = ("█" if unicode else "#") * max(round((_BAR - 2) * scores[index].effect_size / top), 1)
            label = f"{scores[index].effect_size:4.1f}x {bar}{'!' if index in flagged else ''}"
            values.append(Text(wording.value(scores[index])))
            bars.append(Text(label, "bold red" if index in flagged else ""))
        columns += [values, bars]
    for index, *cells in zip(shown, *columns, strict=True):
        table.add_row(Text(printable(model.class_name(index))), *cells)
    return table


def _summary(report: Report) -> Iterator[RenderableType]:
    table = Table(box=None, pad_edge=False, header_style="dim")
    table.add_column("verdict", no_wrap=True, min_width=12)
    table.add_column("model", overflow="fold")
    table.add_column("detail", overflow="fold")
    for model in report.worst_first():
        table.add_row(
            Text(model.verdict.upper(), STYLES[model.verdict]),
            Text(printable(model.path)),
            Text(wording.headline(model)),
        )
    yield table
    passed = [model for model in report.models if model.verdict == "clean"]
    gaps = Counter(line for model in passed for line in model.not_tested)
    yield from _bullets(
        "Not tested", [f"{line} ({count} of {len(passed)} clean models)" for line, count in gaps.items()]
    )
    counts = Counter(model.verdict for model in report.worst_first())
    yield ""
    yield Text(
        f"{len(report.models)} models: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()), "bold"
    )
