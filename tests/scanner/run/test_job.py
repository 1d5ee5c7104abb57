import sys

import pytest
import torch

import scanner
from scanner import pipeline
from scanner.cli.terminal import Display
from scanner.run import pool, supervisor
from scanner.run.job import Job
from scanner.settings import Settings

# The real worker, with a scan that reports its environment.
WORKER = """
import os
from scanner.run import worker
worker.run_job = lambda job, *_: job.report("clean", os.environ["OMP_NUM_THREADS"])
worker.main()
"""


def test_a_worker_keeps_the_users_omp_num_threads(monkeypatch):
    monkeypatch.setattr(supervisor, "COMMAND", [sys.executable, "-c", WORKER])
    monkeypatch.setenv("OMP_NUM_THREADS", "37")
    ((_, report),) = pool.run([Job("m", "", Settings())], 1, None, lambda *_: None)
    assert report.reason == "37"


def test_threads_hold_for_the_scan_and_no_longer(demo, monkeypatch):
    seen, before = [], torch.get_num_threads()
    monkeypatch.setattr(pipeline, "run", lambda base, *_: seen.append(torch.get_num_threads()) or base)
    scanner.scan(demo / "clean.onnx", threads=before + 1)
    assert seen == [before + 1] and torch.get_num_threads() == before


@pytest.mark.parametrize(("effort", "advised"), [("default", True), ("quick", False)])
def test_quick_is_advised_only_to_those_who_do_not_use_it(demo, capsys, effort, advised):
    (model,) = scanner.scan(demo / "clean.onnx", demo / "images.npz", effort=effort, timeout=1e-9).models
    assert model.timed_out and ("--effort quick" in model.reason) == advised
    Display([Job("m", "", Settings("images", effort=effort, device="cuda"))]).update(0, "patch", 0.1, 1000)
    estimate = capsys.readouterr().err
    assert "17 min" in estimate and ("--effort quick" in estimate) == advised and "cuda" not in estimate
