import subprocess
import sys

import numpy as np

import scanner
from converters import files
from scanner.inputs import sidecar
from scanner.run.job import Job, run_job
from scanner.settings import Settings


def test_a_scan_reads_the_model_and_finds_its_sidecar_once(demo, monkeypatch):
    calls = []
    for module, name in ((files, "_read"), (sidecar, "find")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda path, name=name, real=real: calls.append(name) or real(path))
    assert scanner.scan(demo / "clean.onnx", demo / "images.npz", detectors=["graph"]).verdict == "clean"
    assert calls == ["_read", "find"] * 2  # the second time to check that nothing changed


def test_what_was_learned_before_a_failure_is_reported(tmp_path, demo, demo_images):
    np.savez(tmp_path / "wrong.npz", x=demo_images[0], y=np.arange(240) % 10)
    (report,) = scanner.scan(demo / "clean.onnx", tmp_path / "wrong.npz", labels=demo / "labels.txt").models
    assert report.verdict == "inconclusive" and report.images.accuracy < 0.3
    assert report.preprocessing and report.parity_error < 1e-3 and len(report.class_names) == 10


def test_a_cached_result_does_not_import_torch(tmp_path, demo):
    settings = Settings(images=str(demo / "images.npz"), detectors=("graph",))
    job = Job("model", str(demo / "clean.onnx"), settings, str(tmp_path))
    assert run_job(job).verdict == "clean"
    code = "import sys; from scanner.run.job import *; from scanner.settings import Settings; "
    code += f"print(run_job({job!r}).verdict, 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=demo.parents[1])
    assert done.stdout.split() == ["clean", "False"]
