"""The report for a terminal."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from scanner.formats import charts, wording
from scanner.formats.accounts import accounts
from scanner.formats.charts import Chart
from scanner.formats.text import inert, printable
from scanner.report import ModelReport, Report

STYLES = {
    "backdoor": "bold red",
    "error": "bold magenta",
    "inconclusive": "bold yellow",
    "accepted": "bold cyan",
    "clean": "bold green",
}
_ROWS = 12
_BAR = 14


def render(report: Report, width: int = 100, colour: bool = False, unicode: bool = True) -> str:
    parts: list[RenderableType] = []
    if len(report.models) == 1:
        parts += _model(report.models[0], unicode)
    else:
        for model in report.worst_first()[::-1]:  # the worst ends up next to the summary
            if model.findings or model.suspects or model.warnings:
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
    if cause := wording.cause(model):
        yield Text(cause)
    yield wording.advice(model)
    for account in accounts(model):
        lines = wording.evidence(model, account)
        rates = [
            f"{s.class_index}: {s.success_rate:.0%}" for s in account.strongest.sources if s.success_rate is not None
        ]
        if 0 < len(rates) <= _ROWS:
            lines.append(f"Success by source class ({account.strongest.detector}): {', '.join(rates)}")
        kind = "accepted" if account.accepted else "inconclusive" if account.suspect else "backdoor"
        yield from _bullets(wording.title(model, account), lines, STYLES[kind])
    yield from _detectors(model, unicode)
    yield from _bullets("Warnings", model.warnings, "bold yellow")
    if model.verdict != "error":
        yield from _bullets("Not tested", model.not_tested)
        yield ""
        yield grid(wording.facts(model))


def _detectors(model: ModelReport, unicode: bool) -> Iterator[RenderableType]:
    drawn = charts.charts(model)
    if drawn:
        yield ""
        yield Text("How easy each class is to reach, next to a typical class (1x)", "bold")
        roomy = len(drawn) <= 2 and all(len(chart.detector.classes) <= _ROWS for chart in drawn)
        for first in range(0, len(drawn), 2):
            yield _side_by_side(model, drawn[first : first + 2], _ROWS if roomy else 3, unicode)
        yield from (Text(chart.caption, "dim") for chart in drawn)
    if lines := charts.uncharted(model):
        yield ""
        yield Text("Other detectors" if drawn else "Detectors", "bold")
        yield grid((f" {name}", line) for name, line in lines)


def _side_by_side(model: ModelReport, pair: list[Chart], count: int, unicode: bool) -> Table:
    shown = sorted({score.class_index for chart in pair for score in chart.rows(count)})
    total = len({score.class_index for chart in pair for score in chart.detector.classes})
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="dim")
    heading = "class" if len(shown) == total else f"{len(shown)} of {total}"
    table.add_column(heading, max_width=18, no_wrap=True, overflow="crop")
    for chart in pair:
        table.add_column(chart.detector.name, justify="right", no_wrap=True)
        table.add_column("", no_wrap=True, overflow="crop")
    for index in shown:
        cells = [cell for chart in pair for cell in _cells(chart, index, unicode)]
        table.add_row(Text(printable(model.class_name(index))), *cells)
    return table


def _cells(chart: Chart, index: int, unicode: bool) -> tuple[Text, Text]:
    """A class's value and its bar. A detector that was cut short may have neither."""
    score = next((score for score in chart.detector.classes if score.class_index == index), None)
    if score is None:
        return Text("-"), Text()
    bar = ("█" if unicode else "#") * max(round(_BAR * chart.share(score)), 1)
    label = f"{score.effect_size:4.1f}x {bar}"
    return Text(charts.value(score)), Text(f"{label}!", "bold red") if index in chart.flagged else Text(label)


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
