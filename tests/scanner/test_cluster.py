import json
import shutil
import subprocess
import sys
import time

import psutil
from distributed import Client, LocalCluster

import scanner


def test_a_cluster_that_loses_a_worker_gives_the_local_verdicts(lred, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "zoo")
    (tmp_path / "zoo" / "broken.onnx").touch()
    local = {"dashboard_address": None, "host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            flags = ["--images", "zoo/images.npz", "--detector", "additive", "--format", "json", "--no-cache"]
            run = lred("scan", "zoo", *flags, "--scheduler", cluster.scheduler_address, wait=False)
            while not psutil.Process(workers[0].pid).children():  # until it is in the middle of a scan
                assert run.poll() is None
                time.sleep(0.05)
            workers[0].kill()
            models = json.loads(run.communicate(timeout=300)[0])["models"]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    here = [scanner.scan(tmp_path / m["path"], demo / "images.npz", detectors=["additive"]).verdict for m in models]
    assert [model["verdict"] for model in models] == here == ["backdoor", "error", "clean"]
    assert run.returncode == 1
