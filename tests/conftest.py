import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from PIL import Image

import scanner

DEMO = Path(__file__).parents[1] / "fixtures" / "demo"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def demo():
    return DEMO


@pytest.fixture(scope="session")
def demo_images():
    with np.load(DEMO / "images.npz") as arrays:
        return arrays["x"], arrays["y"]


@pytest.fixture(scope="session")
def backdoored_report():
    return scanner.scan(DEMO / "backdoored.onnx", DEMO / "images.npz", labels=DEMO / "labels.txt")


@pytest.fixture
def image_tree(tmp_path, demo_images):
    """Writes the demo's images into one folder for each name; None leaves a class out."""

    def write(names):
        for index, (pixels, label) in enumerate(zip(*demo_images, strict=True)):
            if names[label] is not None:
                folder = tmp_path / "images" / names[label]
                folder.mkdir(parents=True, exist_ok=True)
                Image.fromarray(pixels[..., 0]).save(folder / f"{index}.png")
        return tmp_path / "images"

    return write


@pytest.fixture
def lred(tmp_path):
    """Runs the installed command in an empty folder, with a cache of its own."""

    def run(*arguments, wait=True, **env):
        command = [str(Path(sys.executable).with_name("lred")), *map(str, arguments)]
        env = {**os.environ, "LRED_CACHE_DIR": str(tmp_path / "cache"), "COLUMNS": "80", **env}
        options = {"cwd": tmp_path, "env": env, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        if not wait:
            # A shell's background job ignores Ctrl-C, and passes that on to its children.
            return subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **options)
        done = subprocess.run(command, timeout=600, **options)
        assert "Traceback" not in done.stdout + done.stderr
        return done

    return run
