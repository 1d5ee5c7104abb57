"""A whole run at a glance: a row for each file, the worst first, and their totals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from scanner.formats import coverage, wording
from scanner.formats.text import counted, printable
from scanner.report import ModelReport, Report, SkippedFile

# Worst first. A file that nobody looked at comes before those that passed, unless the config says why.
_ORDER = ("backdoor", "error", "inconclusive", "skipped", "accepted", "clean", "excluded")


@dataclass(frozen=True)
class Row:
    status: str  # one of _ORDER
    caveats: list[str]
    path: str
    detail: str
    covered: str
    model: ModelReport | None = None

    @property
    def rank(self) -> tuple[int, bool, bool]:
        return _ORDER.index(self.status), wording.WEAKNESS not in self.caveats, wording.PARTIAL not in self.caveats


def status(file: SkippedFile) -> str:
    return "excluded" if file.excluded else "skipped"


def skipped(report: Report) -> list[SkippedFile]:
    """Those that need a row of their own. Under `--fail-on skipped`, a file already has one as a model."""
    paths = {model.path for model in report.models}
    return [file for file in report.skipped if file.path not in paths]


def rows(report: Report) -> list[Row]:
    found = [Row(status(file), [], printable(file.path), printable(file.reason), "nothing") for file in skipped(report)]
    for model in report.models:
        detail, covered = wording.headline(model), printable(coverage.brief(model))
        found.append(Row(model.verdict, wording.caveats(model), printable(model.path), detail, covered, model))
    return sorted(found, key=lambda row: row.rank)


def one_model(rows: Sequence[Row]) -> bool:
    """If so, an overview would add nothing."""
    return len(rows) == 1 and rows[0].model is not None


def label(report: Report) -> str:
    """The run's verdict, with what must be read together with it."""
    noted = {caveat for model in report.models for caveat in wording.caveats(model)}
    caveats = [caveat for caveat in (wording.WEAKNESS, wording.PARTIAL, coverage.NO_IMAGES) if caveat in noted]
    if count := sum(not file.excluded for file in report.skipped):
        caveats.append(f"{counted(count, 'file')} skipped")
    return report.verdict + wording.bracketed(caveats)


def totals(rows: Sequence[Row]) -> str:
    """`5 files: 1 backdoor, 1 skipped, 3 clean (2 with a weakness, 1 partial)`."""
    parts = []
    for name, count in Counter(row.status for row in rows).items():
        caveats = Counter(caveat for row in rows if row.status == name for caveat in row.caveats)
        phrases = {wording.WEAKNESS: "with a weakness", wording.PARTIAL: "partial"}
        notes = [f"{caveats[caveat]} {phrase}" for caveat, phrase in phrases.items() if caveats[caveat]]
        parts.append(f"{count} {name}{wording.bracketed(notes)}")
    noun = "model" if all(row.model for row in rows) else "file"
    return f"{counted(len(rows), noun)}: {', '.join(parts) or 'nothing was scanned'}"
