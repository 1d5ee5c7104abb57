"""The table of report formats. Each is a function from the report to text."""

from collections.abc import Callable
from dataclasses import dataclass

from scanner.formats import html, json, junit, markdown, sarif, table
from scanner.report import Report


@dataclass(frozen=True)
class Format:
    render: Callable[[Report], str]
    suffix: str


FORMATS = {
    "table": Format(table.render, ".txt"),
    "json": Format(json.render, ".json"),
    "sarif": Format(sarif.render, ".sarif"),
    "junit": Format(junit.render, ".xml"),
    "markdown": Format(markdown.render, ".md"),
    "html": Format(html.render, ".html"),
}
