"""The command's exit code and outputs, whatever has happened to its streams and its imports."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from scanner.cli import outputs
from scanner.formats import FORMATS, Format
from scanner.report import Report
from tests.reports import CLEAN

# The real command, with scans that end at once as `inconclusive`.
COMMAND = """
import lred_main
from scanner.run import pool
pool.run = lambda jobs, *_: ((index, job.interrupted()) for index, job in enumerate(jobs))
lred_main.main()
"""
ROOT = Path(__file__).parents[2]


def shell(folder, rest, program=COMMAND, path=str(ROOT)):
    command = ["bash", "-c", f'"$0" -c "$1" scan m.onnx {rest}', sys.executable, program]
    return subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)


def test_a_report_to_an_open_descriptor_is_appended(tmp_path):
    for name in ("log", "other"):
        (tmp_path / name).write_text("before\n")
    shell(tmp_path, "--format json --output /dev/stdout --format junit --output /dev/fd/3 >> log 3>> other")
    assert (tmp_path / "log").read_text().startswith("before\n{")
    assert (tmp_path / "other").read_text().startswith("before\n<")


@pytest.mark.parametrize("redirection", ["> /dev/full", "> /dev/full 2>&1", "<&- >&-"])
def test_losing_standard_output_costs_nothing_else(tmp_path, redirection):
    if "full" in redirection and not os.path.exists("/dev/full"):
        pytest.skip("this system has no /dev/full")
    done = shell(tmp_path, f"--format table --output - --format json --output r.json {redirection}")
    assert done.returncode == 3 and "internal fault" not in done.stderr
    assert json.loads((tmp_path / "r.json").read_text())["verdict"] == "inconclusive"


def test_without_standard_error_no_message_lands_in_the_report(tmp_path):
    done = shell(tmp_path, "--format json 2>&-")
    assert done.returncode == 3 and json.loads(done.stdout)["verdict"] == "inconclusive"


@pytest.mark.parametrize(
    ("module", "cause"),
    [("converters", "converters.py hides"), ("scanner", "scanner.py hides"), ("typer", "SystemExit")],
)
def test_a_module_of_the_users_that_hides_one_of_ours_exits_2(tmp_path, module, cause):
    (tmp_path / f"{module}.py").write_text("raise SystemExit(1)")
    done = shell(tmp_path, "", "from lred_main import main; main()", f"{tmp_path}{os.pathsep}{ROOT}")
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


def test_a_format_that_fails_costs_no_other(tmp_path, monkeypatch):
    monkeypatch.setitem(FORMATS, "html", Format(lambda report: 1 / 0, ".html"))
    assert not outputs.write(Report((CLEAN,)), [("html", tmp_path / "r.html"), ("json", tmp_path / "r.json")], None)
    assert os.listdir(tmp_path) == ["r.json"]
