"""`scanner.scan` runs in the caller's process, under whatever the caller has told torch."""

from contextlib import contextmanager

import pytest
import torch

import scanner
from scanner.runtime import hardware

NEW = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")


@contextmanager
def changed(getter, setter, value):
    before = getter()
    setter(value)
    try:
        yield
        assert getter() == value
    finally:
        setter(before)


def precision(owner, value):
    return changed(lambda: owner.fp32_precision, lambda new: setattr(owner, "fp32_precision", new), value)


@pytest.mark.parametrize(
    "setting",
    [
        pytest.param(lambda: precision(torch.backends, "tf32"), marks=NEW),
        pytest.param(lambda: precision(torch.backends.cuda.matmul, "tf32"), marks=NEW),
        pytest.param(lambda: precision(torch.backends.cudnn.conv, "ieee"), marks=NEW),
        lambda: changed(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"),
        lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
        torch.inference_mode,
        torch.no_grad,
    ],
)
def test_the_callers_settings_change_nothing_and_come_back(demo, setting):
    expected = scanner.scan(demo / "clean.onnx", detectors=["graph"], device="cpu")
    with setting():
        assert scanner.scan(demo / "clean.onnx", detectors=["graph"], device="cpu") == expected
    assert expected.verdict == "clean"


@NEW
def test_tf32_is_off_inside_and_inherited_again_afterwards():
    matmul, conv = torch.backends.cuda.matmul, torch.backends.cudnn.conv
    matmul.fp32_precision = "none"
    with precision(torch.backends, "tf32"):
        with hardware.exact_arithmetic():
            assert (matmul.fp32_precision, conv.fp32_precision) == ("ieee", "ieee")
        assert matmul.fp32_precision == "tf32"
    assert matmul.fp32_precision == "none"


def test_container_limits_are_respected(tmp_path):
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    (tmp_path / "memory.max").write_text("1000\n")
    assert (hardware.cores(tmp_path), hardware.memory(tmp_path)) == (1, 1000)
