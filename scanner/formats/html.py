"""One self-contained HTML file."""

import base64
import hashlib
from importlib import resources

from jinja2 import Environment, StrictUndefined

from scanner.formats import charts, wording
from scanner.formats.accounts import accounts
from scanner.formats.text import inert, printable
from scanner.report import EXIT_CODES, Report


def render(report: Report) -> str:
    files = resources.files("scanner.formats")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(text=printable, base64=lambda data: base64.b64encode(data).decode())
    environment.globals.update(wording=wording, charts=charts, accounts=accounts, order=list(EXIT_CODES))
    script = (files / "sort.js").read_text("utf-8")
    template = environment.from_string((files / "report.html.j2").read_text("utf-8"))
    digest = hashlib.sha256(script.encode()).digest()
    return inert(template.render(report=report, script=script, script_hash=digest))
