import json
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from distributed import LocalCluster

import scanner

# A Dask worker whose scans never end.
STUCK = """
import sys
from distributed.cli.dask_worker import main
from scanner.run import supervisor
supervisor.COMMAND = [sys.executable, "-c", "import sys; sys.stdin.buffer.read()"]
main()
"""


@pytest.fixture
def scheduler():
    local = {"dashboard_address": None, "host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, **local) as running:
        yield running


@pytest.fixture
def start_worker(scheduler):
    started = []

    def start(*program):
        flags = ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command = [sys.executable, *program, scheduler.scheduler_address, *flags, "--dashboard-address", "127.0.0.1:0"]
        started.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        wait_until(lambda: len(scheduler.scheduler.workers) == len(started))
        return psutil.Process(started[-1].pid)

    yield start
    for worker in started:
        worker.kill()
        worker.wait()


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("it never happened")


def test_a_cluster_that_loses_a_worker_gives_the_local_verdicts(lred, demo, tmp_path, scheduler, start_worker):
    shutil.copytree(demo, tmp_path / "zoo")
    (tmp_path / "zoo" / "broken.onnx").touch()
    doomed, _ = (start_worker("-m", "distributed.cli.dask_worker") for _ in range(2))
    flags = ["--images", "zoo/images.npz", "--detector", "additive", "--format", "json", "--no-cache"]
    run = lred("scan", "zoo", *flags, "--scheduler", scheduler.scheduler_address, wait=False)
    wait_until(doomed.children)  # it is in the middle of a scan
    doomed.kill()
    models = json.loads(run.communicate(timeout=300)[0])["models"]
    here = [scanner.scan(tmp_path / m["path"], demo / "images.npz", detectors=["additive"]).verdict for m in models]
    assert [model["verdict"] for model in models] == here == ["backdoor", "error", "clean"]
    assert run.returncode == 1


def test_sigterm_stops_the_scan_on_the_worker_and_losing_the_last_worker_is_an_error(lred, scheduler, start_worker):
    worker = start_worker("-c", STUCK)
    arguments = ["scan", "a.onnx", "b.onnx", "--format", "json", "--scheduler", scheduler.scheduler_address]
    run = lred(*arguments, wait=False)
    wait_until(worker.children)
    run.send_signal(signal.SIGTERM)
    assert json.loads(run.communicate(timeout=120)[0])["verdict"] == "inconclusive" and run.returncode == 3
    wait_until(lambda: not worker.children())

    run = lred(*arguments, "--timeout", 1, wait=False)
    wait_until(worker.children)
    worker.kill()
    models = json.loads(run.communicate(timeout=120)[0])["models"]
    assert run.returncode == 2 and ["no workers left" in model["reason"] for model in models] == [True, True]
