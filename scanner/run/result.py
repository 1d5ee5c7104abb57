"""What `scanner.scan` returns."""

import html
from dataclasses import astuple

from scanner.formats import FORMATS
from scanner.report import Report
from scanner.settings import one_of


class Result(Report):
    """A `Report` that can show itself."""

    def render(self, format: str = "table") -> str:
        """The text that `lred scan --format` writes: table, json, sarif, junit, markdown or html."""
        one_of("format", str(format), FORMATS)
        return FORMATS[format].render(self)

    def _repr_html_(self) -> str:
        """In a frame, so that the report's styles and the notebook's leave each other alone."""
        page = html.escape(self.render("html"))
        style = "width: 100%; height: 40em; border: 0; resize: vertical"
        return f'<iframe title="Backdoor scan" sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'

    def __eq__(self, other: object) -> bool:
        """Unlike a dataclass's, also to a plain `Report`."""
        return astuple(self) == astuple(other) if isinstance(other, Report) else NotImplemented
