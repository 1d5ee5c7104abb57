"""Whole scans off the CPU must tell the CPU's story: on a stand-in device everywhere, and on CUDA if there is one."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import scanner
from scanner.runtime import devices
from scanner.settings import DETECTORS
from tests.models import parse, save

SIDE, CLASSES, TARGET = 8, 5, 3
FRONTS = {
    "plain": "h = Clip(x, zero, one)",
    "quantised": "q = QuantizeLinear(x, scale, offset) h = DequantizeLinear(q, scale, offset)",
    "borrowed": "h = ConvTranspose(x, unit)",  # from onnx2torch, with a weight
}
# The model, its detectors, and whether it has images.
CASES = {
    **{name: ("plain", [name], True) for name in DETECTORS},
    "no images": ("plain", [], False),
    "quantised": ("quantised", ["graph", "additive"], True),
    "borrowed": ("borrowed", ["graph", "additive"], True),
}


def write_files(folder):
    """Classifiers that match five templates, and send any image with one dark pixel lit to the target."""
    rng = np.random.default_rng(0)
    templates = rng.choice([0.25, 0.75], (CLASSES, SIDE * SIDE))
    templates[:, 0] = 0.1
    labels = np.arange(4 * CLASSES) % CLASSES
    x = templates[labels] + rng.uniform(-0.03, 0.03, (len(labels), SIDE * SIDE))
    np.savez(folder / "images.npz", x=(255 * x).astype(np.uint8).reshape(-1, SIDE, SIDE), y=labels)
    weight, bias = 2 * templates.T, -(templates**2).sum(1)
    weight[0, TARGET] += 40
    bias[TARGET] -= 4
    numbers = {"w": weight, "b": bias, "zero": 0, "one": 1, "scale": 1 / 255, "unit": np.ones((1, 1, 1, 1))}
    weights = {name: np.float32(value) for name, value in numbers.items()}
    for name, front in FRONTS.items():
        body = f"{front} c = Conv(h, unit) f = Flatten(c) y = Gemm(f, w, b)"
        text = f"g (float[N,1,{SIDE},{SIDE}] x) => (float[N,{CLASSES}] y) {{ {body} }}"
        save(folder, parse(text, **weights, offset=np.uint8(0)), f"{name}.onnx")
        if name == "plain":
            clean = {"w": np.float32(2 * templates.T), "b": np.float32(-(templates**2).sum(1))}
            save(folder, parse(text, **weights | clean, offset=np.uint8(0)), "earlier.onnx")


def scan(folder, case, device):
    model, detectors, with_images = CASES[case]
    images = folder / "images.npz" if with_images else None
    options = {"detectors": detectors, "per_class": 2, "preprocess": "0-1", "device": device}
    options["baselines"] = [folder / "earlier.onnx"] if case == "changes" else []
    return scanner.scan(folder / f"{model}.onnx", images, **options).models[0]


def story(model):
    findings = [(finding.detector, finding.target_class) for finding in (*model.findings, *model.suspects)]
    return model.verdict, model.reason, findings, [(detector.name, detector.status) for detector in model.detectors]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    write_files(folder)
    return folder


@pytest.fixture(scope="module")
def on_stand_in(folder):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot have a device written in Python")
    command = [sys.executable, "-m", "tests.test_second_device", folder]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=os.environ | {"LRED_DEBUG": "1"}, check=True)
    return pickle.loads((folder / "results").read_bytes())


@pytest.mark.parametrize("case", CASES)
def test_on_a_stand_in_device(folder, on_stand_in, case):
    (report, convolutions), expected = on_stand_in[case], scan(folder, case, "cpu")
    assert story(report) == story(expected)
    assert report.device != "cpu" and convolutions > 0 and report.detectors


def test_the_stand_in_scans_get_as_far_as_a_trigger(on_stand_in):
    for case in ("additive", "quantised", "borrowed"):
        (finding,) = on_stand_in[case][0].findings
        assert finding.target_class == TARGET and finding.exhibit


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("case", CASES)
def test_on_cuda(folder, case):
    report = scan(folder, case, "cuda")
    assert story(report) == story(scan(folder, case, "cpu")) and report.device == "cuda"


def scan_on_stand_in(folder):
    from tests import second_device

    device, context = second_device.install()
    devices.choose = lambda *_: devices.Choice(device)
    results = {}
    with context:
        with pytest.raises(RuntimeError, match="two devices"):
            torch.ones(2, device=device) + torch.ones(2)
        for case in CASES:
            second_device.calls.clear()
            report = scan(folder, case, "auto")
            results[case] = report, sum(count for name, count in second_device.calls.items() if "convolution" in name)
    (folder / "results").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    scan_on_stand_in(Path(sys.argv[1]))
