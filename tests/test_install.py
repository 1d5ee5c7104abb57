"""The Makefile, the Dockerfile and the manual's commands."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from distributed.cli.dask_worker import main as dask_worker
from distributed.worker_memory import parse_memory_limit

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_updates_pip_before_it_asks_pytorchs_index():
    command = ["make", "--dry-run", "--always-make", "CPU=1", ".venv/installed"]
    steps = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert steps.index("pip>=23.3") < steps.index("--index-url")


def test_the_image_has_a_new_pip_parquet_and_the_command():
    steps = (ROOT / "Dockerfile").read_text()
    assert steps.index("pip>=23.3") < steps.index("--index-url")
    assert set(re.findall(r"/src\[(.*)\]", steps)) == {"hub,convert,parquet"}
    assert "lred_main.py" in steps and "!lred_main.py" in (ROOT / ".dockerignore").read_text()


def test_the_manuals_dask_worker_is_not_held_to_one_cores_share_of_the_memory():
    (line,) = re.findall(r"(?m)^dask worker (.*) &$", (ROOT / "docs/zoo.md").read_text())
    flags = dask_worker.make_context("worker", shlex.split(line)).params
    assert parse_memory_limit(flags["memory_limit"], flags["nthreads"], 64, logger=None) is None
