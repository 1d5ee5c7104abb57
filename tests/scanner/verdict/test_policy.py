import json
import os
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest

from scanner import pipeline
from scanner.cli import scanning
from scanner.formats import FORMATS
from scanner.report import Coverage, FileDigest, ImagesReport
from scanner.run import config, pool
from scanner.run.job import run_job
from scanner.settings import POLICIES, Settings
from scanner.verdict import allowlist, policy
from tests.models import save, tiny
from tests.reports import BACKDOORED, CLEAN, PATCH

WHOLE = Coverage(("y",), (), 10, (), ("graph",), ())
WEAK = replace(CLEAN, weaknesses=(PATCH,))


UNLABELLED = ImagesReport("i", "0" * 64, False, None, 16, 16)


def covering(**changes):
    return replace(CLEAN, coverage=replace(WHOLE, **changes))


@pytest.mark.parametrize(
    ("model", "settings", "failed"),
    [
        (covering(), {}, None),
        (WEAK, {}, "weakness"),
        (covering(), {"images": None}, "no-images"),
        (replace(covering(), images=UNLABELLED), {}, None),
        (replace(covering(), images=UNLABELLED, foreign_images=True), {}, "no-images"),
        (covering(outputs_left_out=("z",)), {}, "skipped"),
        (covering(outputs_left_out=("z",)), {"scores": "y"}, None),
        (covering(detectors_left_out=("weights",)), {}, "skipped"),
        (covering(detectors_left_out=("weights",)), {"detectors": ("graph",)}, None),
        (covering(detectors_left_out=("additive",)), {"effort": "quick"}, None),
    ],
)
def test_each_policy_fails_its_own_case_only(model, settings, failed):
    for name in POLICIES:
        judged = policy.apply(model, Settings(**{"images": "i", **settings}, fail_on=(name,)))
        if name == failed:
            assert judged.verdict == "inconclusive" and judged.reason.startswith(f"--fail-on {name}:")
        else:
            assert judged == model


def test_a_policy_never_softens_a_finding():
    assert policy.apply(BACKDOORED, Settings(fail_on=POLICIES)) == BACKDOORED


@pytest.mark.parametrize(
    ("target", "year", "verdict"), [(7, 2031, "clean"), (2, 2031, "inconclusive"), (7, 2029, "inconclusive")]
)
def test_a_weakness_on_the_allow_list_passes(target, year, verdict):
    entry = allowlist.Allowance(WEAK.sha256, "reviewed", date(year, 1, 1), target_class=target)
    reviewed = allowlist.apply(WEAK, [entry], date(2030, 1, 1))
    assert policy.apply(reviewed, Settings("i", fail_on=("weakness",))).verdict == verdict


@pytest.fixture
def scan(tmp_path, monkeypatch):
    """The command's steps on a folder, in this process, around a scan that finds nothing."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pool, "run", lambda jobs, *_: ((i, run_job(job)) for i, job in enumerate(jobs)))
    monkeypatch.setattr(pipeline, "run", lambda base, *_: replace(base, verdict="clean"))
    save(tmp_path, tiny(), "zoo/m.onnx")

    def run(settings="", **flags):
        Path("lred.toml").write_text(settings)
        return scanning.execute(scanning.plan(["zoo"], flags, config.load(None), tmp_path / "cache"))

    return run


def test_a_policy_is_not_cached(scan, monkeypatch):
    assert scan(fail_on=("no-images",)).exit_code == 3
    monkeypatch.setattr(pipeline, "run", None)
    assert (scan().exit_code, scan("fail-on = ['no-images']", fail_on=("weakness",)).exit_code) == (0, 3)


def test_a_skipped_file_fails_only_under_the_policy_and_unless_it_is_excluded(scan):
    Path("zoo/next.onnx.gz").touch()
    lenient, strict = scan(), scan("fail-on = ['skipped']")
    assert [file.path for file in lenient.skipped] == ["zoo/next.onnx.gz"] and lenient.exit_code == 0
    assert strict.exit_code == 3 and strict.models[-1].reason.startswith("--fail-on skipped: this is an archive")
    Path("zoo/text.onnx").touch()
    excluded = scan("fail-on = ['skipped']\n[[exclude]]\npattern = 'zoo/?ext.*'\nreason = 'Not for images.'")
    assert excluded.exit_code == 0 and not excluded.warnings
    assert json.loads(FORMATS["json"].render(excluded))["skipped"] == [
        {"path": path, "reason": "Not for images.", "excluded": True} for path in ("zoo/next.onnx.gz", "zoo/text.onnx")
    ]


def test_files_that_the_scan_read_are_not_called_skipped(scan, monkeypatch):
    weights = FileDigest("model.bin", "")
    monkeypatch.setattr(pool, "run", lambda *_: ((0, replace(CLEAN, files=(weights,) * 2)) for _ in [0]))
    Path("zoo/model.bin").touch()
    Path("zoo/images.zip").touch()
    assert scan(images=os.path.abspath("zoo/images.zip")).skipped == ()


def test_a_run_that_excludes_everything_does_not_pass(scan):
    report = scan("[[exclude]]\npattern = '*'\nreason = 'r'")
    assert report.exit_code == 2 and "excludes every model" in report.models[0].reason


@pytest.mark.parametrize(
    ("settings", "flags", "words"),
    [
        ("[[models]]\npattern = 'old-name.onnx'\nimages = 'x'", {}, "'old-name.onnx' matched no model"),
        ("[[exclude]]\npattern = 'text/*'\nreason = 'r'", {}, "'text/*' matched no file"),
        ("[[models]]\npattern = 'm.onnx'\nalpha = 0.01", {"alpha": 0.1}, "`alpha` for 'm.onnx' had no effect"),
        ("per-class = 3", {}, "`per-class` at the top level had no effect: there were no images"),
        (f"[[accept]]\nsha256 = '{'a' * 64}'\nreason = 'r'\nexpires = 2030-01-01", {}, "aaaa matched no model"),
    ],
)
def test_config_without_effect_is_named(scan, settings, flags, words):
    (warning,) = scan(f"seed = 1\n{settings}", **flags).warnings
    assert words in warning
