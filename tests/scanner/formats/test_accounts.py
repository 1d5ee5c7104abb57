import json
from dataclasses import replace
from xml.etree import ElementTree as ET

import pytest

from scanner.formats import FORMATS, triggers
from scanner.formats.accounts import accounts
from scanner.report import Acceptance, DetectorReport, Report
from tests.reports import ADDITIVE, ALL_TO_ALL, BACKDOORED, CLEAN, GATE, PATCH, SUSPECTED

FOR_PEOPLE = ["table", "html", "markdown", "sarif", "junit"]


def text(name, model):
    return " ".join(FORMATS[name].render(Report((model,))).split())


def results(model):
    """Each SARIF result, with its rule."""
    (run,) = json.loads(text("sarif", model))["runs"]
    rules = {rule["id"]: rule for rule in run["tool"]["driver"]["rules"]}
    return [(result, rules[result["ruleId"]]) for result in run["results"]]


@pytest.mark.parametrize("name", FOR_PEOPLE)
def test_one_target_is_one_account(name):
    other = replace(PATCH, target_class=2, p_value=0.02)
    shown = text(name, replace(BACKDOORED, findings=(ADDITIVE, other, PATCH, GATE)))
    assert shown.count("Backdoor into class 7 (sneaker) (additive, patch)") == shown.count("0.0012") == 1
    assert shown.count("Backdoor into class") == 2 and "Hidden logic in the graph (graph)" in shown


def test_the_smallest_trigger_with_the_fewest_sources_speaks_for_an_account():
    loud = replace(PATCH, detector="sticker", effect_size=40, source_classes=(0, 1, 2, 3))
    narrow = replace(ADDITIVE, effect_size=4, source_classes=(1,))
    wide = replace(PATCH, effect_size=9, source_classes=(0, 1))
    (account,) = accounts(replace(BACKDOORED, findings=(loud, wide, narrow)))
    assert account.strongest == narrow
    (account,) = accounts(replace(BACKDOORED, findings=(replace(narrow, effect_size=1.2), loud)))
    assert account.strongest == loud


def test_json_keeps_a_finding_for_each_detector():
    (model,) = json.loads(text("json", BACKDOORED))["models"]
    assert [finding["detector"] for finding in model["findings"]] == ["additive", "patch"]


@pytest.mark.parametrize("name", FOR_PEOPLE)
def test_a_suspect_is_shown_and_never_called_a_backdoor(name):
    shown = text(name, SUSPECTED)
    assert "Too close to call: target 7 (sneaker) (patch)" in shown and PATCH.summary[:30] in shown
    assert "Backdoor into" not in shown and "fix the cause" not in shown.partition('"results"')[2]
    assert "Too close to call" in FORMATS[name].render(Report((SUSPECTED, CLEAN)))


def test_a_suspect_has_its_pictures_and_one_result():
    assert text("html", SUSPECTED).count("<img") == 3
    assert [name for name, _ in triggers.files(Report((SUSPECTED,)))] == [
        f"m-{SUSPECTED.sha256[:8]}-suspect1-patch-class7.{suffix}" for suffix in ("npz", "png")
    ]
    assert [rule["id"] for _, rule in results(SUSPECTED)] == ["lred/suspect"]
    cut = replace(SUSPECTED, reason="out of time")
    assert [rule["id"] for _, rule in results(cut)] == ["lred/suspect", "lred/inconclusive"]


@pytest.mark.parametrize("name", FOR_PEOPLE)
def test_all_to_all_is_not_graph_logic(name):
    model = replace(BACKDOORED, findings=(ALL_TO_ALL,))
    shown = text(name, model)
    assert "All-to-all backdoor (patch)" in shown and "0 (t-shirt) to 1 (trouser)" in shown
    assert "idden logic" not in shown and "made-up" not in shown
    assert next(triggers.files(Report((model,))))[0].endswith("-1-patch-all-to-all.npz")


@pytest.mark.parametrize("name", ["table", "html"])
def test_only_detectors_that_saw_something_have_a_chart(name):
    additive, patch = (detector.measure for detector in CLEAN.detectors[1:])
    shown = text(name, replace(BACKDOORED, findings=(PATCH,)))
    assert patch in shown and additive not in shown and shown.count("easiest class: 7 (sneaker)") == 1
    shown = text(name, CLEAN)
    assert "How easy" not in shown and shown.count("easiest class") == 2


@pytest.mark.parametrize("name", ["table", "html"])
def test_screened_classes_and_detectors_that_were_cut_short(name):
    _, additive, patch = BACKDOORED.detectors
    screened = tuple(replace(score, screened=score.class_index != 7, value=42) for score in additive.classes)
    detectors = (
        replace(additive, classes=screened, measure=None),
        replace(patch, status="inconclusive", reason="out of time", classes=patch.classes[5:8]),
        DetectorReport("margin", "inconclusive", "no gradient"),
    )
    shown = text(name, replace(BACKDOORED, detectors=detectors))
    assert shown.count("~42") == 9 and "9 of 10 classes that were only screened" in shown
    assert "it was cut short" in shown and "cut short: no gradient" in shown and "None" not in shown


def test_an_accepted_finding_is_no_security_alert():
    ((_, rule),) = results(BACKDOORED)
    assert rule["properties"]["security-severity"] == "9.0"
    findings = tuple(replace(f, accepted=Acceptance("known", "2030-01-01")) for f in BACKDOORED.findings)
    ((result, rule),) = results(replace(BACKDOORED, verdict="accepted", findings=findings))
    assert "security-severity" not in rule["properties"] and result["level"] == "note"
    assert result["suppressions"][0]["justification"] == "known"


def test_an_alert_keeps_its_identity_when_the_detectors_change_places():
    ((first, _),), ((second, _),) = results(BACKDOORED), results(replace(BACKDOORED, findings=(PATCH, ADDITIVE)))
    assert (first["ruleId"], first["partialFingerprints"]) == (second["ruleId"], second["partialFingerprints"])


@pytest.mark.parametrize("verdict", ["error", "inconclusive", "backdoor"])
def test_junit_has_the_reason_where_gitlab_shows_it(verdict):
    model = replace(BACKDOORED if verdict == "backdoor" else CLEAN, verdict=verdict, reason="the disk is full")
    assert "the disk is full" in next(ET.fromstring(text("junit", model)).iter("testcase"))[0].text
