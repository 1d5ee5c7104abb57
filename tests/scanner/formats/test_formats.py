import json
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree as ET

import jsonschema
import pytest
from markdown_it import MarkdownIt

from scanner.formats import FORMATS, table, triggers
from scanner.formats.json import schema
from scanner.report import Acceptance, Coverage, DetectorReport, FileDigest, ModelReport, Report, SkippedFile
from tests.reports import BACKDOORED, BEYOND, CLEAN, PATCH, WEAKNESS

HOSTILE = "::error::x\n::error::y ##[error] <script>alert(1)</script> "
HOSTILE += "[red]a[/red] [l](http://e.test) *b* `c` | ]]> &\x1b[2J\x00\udc80{0}"
PUBLISHED = json.loads((Path(__file__).parents[3] / "docs" / "report.schema.json").read_text())


@pytest.fixture
def zoo():
    others = [ModelReport(f"{verdict}.onnx", None, verdict, "a cause") for verdict in ("inconclusive", "error")]
    return Report((CLEAN, *others, BACKDOORED))


@pytest.fixture
def hostile():
    finding = replace(PATCH, nodes=(HOSTILE,), accepted=Acceptance(HOSTILE, "2030-01-01"))
    suspect = replace(PATCH, target_class=None, pairs=((0, 1),), summary=HOSTILE)
    detectors = (*BACKDOORED.detectors, DetectorReport("margin", "inconclusive", HOSTILE, output=HOSTILE))
    named = replace(BACKDOORED, path=HOSTILE, class_names=(HOSTILE,) * 10, warnings=(HOSTILE,), detectors=detectors)
    weakness = replace(WEAKNESS, trigger=HOSTILE, output=HOSTILE, comparison=replace(BEYOND, networks=HOSTILE))
    named = replace(named, findings=(finding,), suspects=(suspect,), weaknesses=(weakness,), verdict="inconclusive")
    named = replace(named, assurance=HOSTILE, files=(FileDigest(HOSTILE, "0" * 64),), settings={"images": HOSTILE})
    named = replace(named, coverage=Coverage((HOSTILE,), (HOSTILE,), 10, (1,), ("patch",), ()))
    named = replace(named, images=replace(named.images, path=HOSTILE))
    models = (named, ModelReport(HOSTILE + "2", None, "error", HOSTILE))
    return Report(models, skipped=(SkippedFile(HOSTILE + "3", HOSTILE),), warnings=(HOSTILE,))


def tags(html):
    seen = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: seen.append((tag, dict(attributes)))
    parser.feed(html)
    return seen


def test_the_worst_verdict_sets_the_exit_code(zoo):
    assert [Report(zoo.models[:count]).exit_code for count in range(5)] == [2, 0, 3, 2, 1]


def test_json_follows_the_published_schema(zoo):
    assert schema() == PUBLISHED
    data = json.loads(FORMATS["json"].render(zoo))
    jsonschema.validate(data, PUBLISHED)
    assert data["schema_version"] == 1 and data["models"][3]["findings"][0]["target_class"] == 7


def test_junit_passes_only_what_is_clean(zoo):
    cases = ET.fromstring(FORMATS["junit"].render(zoo)).iter("testcase")
    assert [case[0].tag for case in cases] == ["system-out", "error", "error", "failure"]


@pytest.mark.parametrize("name", ["json", "sarif", "junit", "markdown", "html"])
def test_every_stored_format_records_what_was_scanned(name):
    model = replace(BACKDOORED, files=(FileDigest("weights.data", "5e" * 32),))
    text = FORMATS[name].render(Report((model,)))
    assert all(fact in text for fact in (model.sha256, model.images.sha256, "seed", model.versions["torch"]))
    assert "weights.data" in text and "5e" * 32 in text


def test_the_table_fits_80_columns_and_lists_the_worst_first(zoo):
    text = table.render(zoo, width=80, unicode=False)
    assert max(map(len, text.splitlines())) <= 80 and text.isascii() and "7 (sneaker)" in text
    assert re.findall(r"(?m)^([A-Z]{5,}) ", text)[-4:] == ["BACKDOOR", "ERROR", "INCONCLUSIVE", "CLEAN"]


@pytest.mark.parametrize("name", FORMATS)
def test_hostile_names_are_no_commands_or_escape_codes(hostile, name):
    for report in (hostile, Report(hostile.models[:1])):
        text = FORMATS[name].render(report)
        text.encode()
        assert not re.search(r"(?m)^\s*::|##\[|[\x00\x1b]", text)


def test_hostile_names_make_plain_trigger_files_and_strict_sarif(hostile):
    names = [name for name, _ in triggers.files(hostile)]
    assert len(set(names)) == 6 and all(re.fullmatch(r"[\w.-]+", name) for name in names)
    json.dumps(json.loads(FORMATS["sarif"].render(hostile)), ensure_ascii=False).encode()


def test_hostile_names_stay_text(hostile):
    text = {name: format.render(hostile) for name, format in FORMATS.items()}
    assert "[red]a[/red]" in text["table"]
    assert json.loads(text["json"])["models"][0]["path"] == HOSTILE
    assert "<script>alert(1)</script>" in next(ET.fromstring(text["junit"]).iter("testcase")).get("name")
    assert "\\[l\\](" in json.loads(text["sarif"])["runs"][0]["results"][0]["message"]["text"]
    assert [tag for tag, _ in tags(text["html"])].count("script") == 1
    rendered = [tag for tag, _ in tags(MarkdownIt().enable("table").render(text["markdown"]))]
    assert not {"script", "a", "em", "code"} & set(rendered) and rendered.count("td") == 12


def test_html_is_self_contained(zoo):
    links = [
        value
        for _, found in tags(FORMATS["html"].render(zoo))
        for key, value in found.items()
        if key in ("src", "href")
    ]
    assert sum(link.startswith("data:image/png") for link in links) == 3
    assert all(link.startswith(("data:", "#")) for link in links)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_overview_sorts_in_a_browser(tmp_path, zoo):
    (tmp_path / "report.html").write_text(FORMATS["html"].render(zoo))
    click = "const d = this.contentDocument; d.querySelectorAll('th button')[0].click();"
    read = "document.title = [...d.querySelectorAll('#overview .verdict')].map(e => e.textContent).join()"
    (tmp_path / "driver.html").write_text(f'<iframe src="report.html" onload="{click}{read}"></iframe>')
    flags = ["--headless", "--no-sandbox", "--allow-file-access-from-files", "--disable-background-networking"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", "--dump-dom", (tmp_path / "driver.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>clean,inconclusive,error,backdoor</title>" in page
