"""What a scan covered, what it skipped, and runs of many models."""

import re
from dataclasses import replace
from xml.etree import ElementTree as ET

import numpy as np
import pytest

import scanner
from scanner.formats import FORMATS, advice, coverage, markdown, overview, table, wording
from scanner.report import Coverage, DetectorReport, ModelReport, Report
from tests.reports import ASSURED, CLEAN, EXPLAINED, FOR_PEOPLE, IMAGELESS, PARTIAL, SKIPPED, SUSPECTED, WEAK, text

ERROR = ModelReport("error.onnx", None, "error", "a cause", settings={"images": None})


def copies(model, count):
    return tuple(replace(model, path=f"{model.verdict}-{number}.onnx") for number in range(count))


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (CLEAN, "clean"),
        (ASSURED, "clean"),
        (ERROR, "error"),
        (replace(ERROR, verdict="inconclusive"), "inconclusive"),
        (PARTIAL, "clean (partial scan)"),
        (IMAGELESS, "clean (partial scan, no images)"),
        (replace(IMAGELESS, coverage=None), "clean (partial scan, no images)"),
        (replace(CLEAN, settings={"detectors": ["graph"]}), "clean (partial scan)"),
        (replace(WEAK, coverage=PARTIAL.coverage), "clean (weakness, partial scan)"),
    ],
)
def test_the_headline_has_the_caveats(model, label):
    assert wording.label(model) == label
    assert text("table", model).lower().startswith(f"{label} {model.path}")
    assert text("markdown", model).startswith(f"# Backdoor scan: {label} 1 model")
    assert f"<title>Backdoor scan: {label}</title>" in text("html", model)


@pytest.mark.parametrize("name", FOR_PEOPLE)
def test_a_partial_scan_names_what_it_left_out(name):
    shown = text(name, PARTIAL)
    assert "Partial scan: 1 of 2 outputs, images for 8 of 10 classes, 1 of 2 detectors" in shown
    assert all(part in shown for part in ("age; left out: mood", "3 (dress), 8 (bag)", "graph; left out: wave"))
    assert "Partial scan: no images" in text(name, IMAGELESS) and "Partial scan" not in text(name, ASSURED)


@pytest.mark.parametrize("name", FOR_PEOPLE)
def test_a_partial_scan_advises_only_what_would_help(name):
    assert "For a fuller scan, give --images." in text(name, IMAGELESS)
    narrowed = replace(PARTIAL, settings={"detectors": ["graph"], "effort": "default"})
    steps = "add images of the missing classes and name each other output with --scores and leave out --detector."
    assert steps in text(name, narrowed)
    unable = replace(ASSURED, coverage=replace(ASSURED.coverage, detectors_left_out=("wave",)))
    assert "3 of 4 detectors" in text(name, unable) and advice.for_gaps(unable) is None


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("models", [(), (CLEAN,), (CLEAN, EXPLAINED)])
def test_skipped_files_and_warnings_are_in_every_format(name, models):
    shown = text(name, *models, skipped=SKIPPED, warnings=("a pattern matched nothing",))
    assert all(file.path in shown and file.reason in shown for file in SKIPPED)
    assert "a pattern matched nothing" in shown
    assert "a pattern matched nothing" in text(name, *models, warnings=("a pattern matched nothing",))


def junit(*models):
    suite = ET.fromstring(text("junit", *models, skipped=SKIPPED))[0]
    return [suite.get(count) for count in ("tests", "failures", "errors", "skipped")]


def test_junit_fails_exactly_when_the_run_does():
    assert junit(WEAK, PARTIAL) == ["4", "0", "0", "2"]
    assert junit() == ["3", "0", str(int(Report((), skipped=SKIPPED).exit_code > 0)), "2"]


def test_a_skipped_file_that_fails_the_run_has_one_row():
    failed = ModelReport("best.pt", None, "inconclusive", "--fail-on skipped: a pickle")
    assert junit(failed) == ["2", "0", "1", "1"]
    assert [row.status for row in overview.rows(Report((failed,), skipped=SKIPPED))] == ["inconclusive", "excluded"]


def test_the_worst_come_first_and_the_totals_add_up():
    rows = overview.rows(Report((ASSURED, PARTIAL, WEAK, SUSPECTED, ERROR, EXPLAINED), skipped=SKIPPED))
    expected = (EXPLAINED, ERROR, SUSPECTED, SKIPPED[0], WEAK, PARTIAL, ASSURED, SKIPPED[1])
    assert [row.path for row in rows] == [each.path for each in expected]
    assert overview.totals(rows) == (
        "8 files: 1 backdoor, 1 error, 1 inconclusive, 1 skipped, 3 clean (1 with a weakness, 1 partial), 1 excluded"
    )


def test_a_terminal_gets_a_row_for_each_model_and_the_accounts_of_the_worst():
    warned = replace(ASSURED, warnings=("few images",))
    report = Report((warned, *copies(WEAK, 100), *copies(EXPLAINED, 3)))
    shown = table.render(report, width=80, unicode=False)
    assert max(map(len, shown.splitlines())) <= 80 and shown.isascii()
    assert shown.count("10 classes, 3") == 104 and shown.count("Found by") == 10 and shown.count("Backdoor into") == 3
    assert "93 more models" in shown and "few images (a-clean.onnx)" in shown
    assert shown.endswith("104 models: 3 backdoor, 101 clean (100 with a weakness)\n")


@pytest.mark.parametrize("count", [1000, 15_000])
def test_a_job_summary_stays_under_a_mebibyte_and_says_what_it_left_out(count):
    shown = markdown.render(Report((*copies(WEAK, count), replace(EXPLAINED, path="last.onnx"))))
    assert 900_000 < len(shown.encode()) < 2**20
    rows, details = re.findall(r"(?m)^\| \*\*.*", shown), re.findall(r"(?m)^## .*", shown)
    assert "last.onnx" in rows[0] and "last.onnx" in details[0]
    assert f"the details of the last {count + 1 - len(details)} models" in shown
    assert len(rows) == count + 1 or f"the rows of {count + 1 - len(rows)} models" in shown


def test_long_names_cannot_overflow_a_job_summary():
    long = "\N{GRINNING FACE}*" * 300_000
    shown = markdown.render(Report((replace(CLEAN, warnings=(long,)), EXPLAINED), warnings=(long,) * 200))
    assert len(shown.encode()) < 2**20 and "Backdoor into" in shown and re.search(r"Left out.* \d+ warnings", shown)
    assert "Left out" not in markdown.render(Report(copies(WEAK, 20)))


REFUSED = replace(
    CLEAN,
    verdict="inconclusive",
    reason="accuracy is 11%.",
    detectors=(DetectorReport("graph", "done"),),
    coverage=Coverage((), (), 10, tuple(range(10)), ("graph",), ("patch",)),
)


@pytest.mark.parametrize(
    ("model", "found", "tested", "to_do"),
    [
        (EXPLAINED, "55 of 72 unseen images", "10 classes", "<code>lred replay</code>"),
        (WEAK, "55 of 72 unseen images", "31 of 44", "Decide whether"),
        (ASSURED, "evidence, not proof", "31 of 44", "before you rely on"),
        (REFUSED, "accuracy is 11%", "No search for triggers ran", "fix the cause"),
    ],
)
def test_the_html_opens_with_what_was_found_what_was_tested_and_what_to_do(model, found, tested, to_do):
    cards = re.findall(r"<h3>What [\w ]+</h3>(.*?)</div>", text("html", model))
    assert [words in card for words, card in zip((found, tested, to_do), cards, strict=True)] == [True] * 3
    assert "missing classes" not in cards[2]


def test_a_failed_accuracy_check_does_not_say_that_images_are_missing(demo, demo_images):
    x, y = demo_images
    labels = np.random.default_rng(0).permutation(y)
    (model,) = scanner.scan(demo / "clean.onnx", (x, labels), preprocess="0-1").models
    assert model.reason.startswith("accuracy") and coverage.gaps(model)[0] == "no class searched"
    rows = dict(coverage.rows(model))
    assert rows["Classes"] == "10; none was searched for a trigger" and rows["Images"].startswith("not used, accuracy")


def test_the_overview_names_the_target():
    assert overview.rows(Report((CLEAN, EXPLAINED)))[0].detail == "target 7 (sneaker)"
