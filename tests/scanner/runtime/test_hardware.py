"""`scanner.scan` runs in the caller's process, under whatever the caller has told torch."""

import os
from contextlib import contextmanager, nullcontext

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


def test_the_limits_of_a_group_above_our_own_are_respected(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (tmp_path / "jobs/ours").mkdir(parents=True)
    (tmp_path / "jobs/ours/cpu.max").write_text("max 100000\n")
    (tmp_path / "jobs/cpu.max").write_text("300000 100000\n")
    (tmp_path / "jobs/memory.max").write_text("1000\n")
    (membership := tmp_path / "membership").write_text("0::/jobs/ours\n")
    assert (hardware.cores(tmp_path, membership), hardware.memory(tmp_path, membership)) == (3, 1000)


@pytest.mark.parametrize(("asked", "cores"), [("3", 3), ("2,1", 2), ("64", 8), ("", 8), ("0", 8), ("all", 8)])
def test_omp_num_threads_can_lower_the_cores(tmp_path, monkeypatch, asked, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert hardware.cores(tmp_path) == cores


def test_deterministic_kernels_are_asked_for_only_during_a_scan_with_cuda(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    with hardware.exact_arithmetic():
        assert torch.are_deterministic_algorithms_enabled()
        assert not torch.utils.deterministic.fill_uninitialized_memory
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.utils.deterministic.fill_uninitialized_memory
