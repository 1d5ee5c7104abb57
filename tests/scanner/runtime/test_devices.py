"""Choosing a device, with torch's and the driver's answers stood in for."""

import os

import pytest
import torch

import scanner
from scanner.errors import InputError
from scanner.runtime import devices

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device\nmore"


@pytest.fixture
def host(monkeypatch, tmp_path):
    """`cards` has the error that each card's kernels raise, or None. `driver` is what nvidia-smi prints."""

    def set_up(cards=(), driver=None, cuda="13.0"):
        def kernels(device):
            if cards[device.index]:
                raise RuntimeError(cards[device.index])

        monkeypatch.setattr(devices, "_try_kernels", kernels)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(cards))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(cards))
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Tesla V100")
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 0))
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setenv("PATH", str(tmp_path))
        if driver:
            (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{driver}'\n")
            os.chmod(tmp_path / "nvidia-smi", 0o755)

    return set_up


def test_the_trial_kernels_are_valid():
    assert devices._try_kernels(torch.device("cpu")) is None


def test_workers_take_the_working_cards_in_turn(host):
    host([None, NO_KERNEL, None])
    assert [devices.choose("auto", slot) for slot in range(4)] == [
        devices.Choice(torch.device("cuda", index)) for index in (0, 2, 2, 0)
    ]
    with pytest.raises(InputError, match="sees 3 CUDA devices"):
        devices.choose("cuda:3")


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"cards": [NO_KERNEL]}, ["Tesla V100", "capability 7.0", "no kernel image", "Install a torch"]),
        ({"cards": ["CUDA error: out of memory"]}, ["memory of GPU 0 is full"]),
        ({"driver": "Tesla T4, 470.82"}, ["Tesla T4 (driver 470.82)", "CUDA 13.0", "Update the NVIDIA driver"]),
        ({"driver": "Tesla T4, 580.1", "cuda": None}, ["Tesla T4", "built without CUDA"]),
    ],
)
def test_a_gpu_that_cannot_be_used_is_explained(host, state, words):
    host(**state)
    choice = devices.choose("auto")
    with pytest.raises(InputError) as refusal:
        devices.choose("cuda")
    assert choice.device.type == "cpu" and all(word in choice.note and word in str(refusal.value) for word in words)


def test_no_gpu_or_a_hidden_one_needs_no_note(host, monkeypatch):
    host()
    assert devices.choose("auto") == devices.Choice(torch.device("cpu"))
    host(driver="Tesla T4, 580.1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.choose("auto").note is None


def test_the_note_reaches_the_report(host, demo):
    host(driver="Tesla T4, 470.82", cuda=None)
    (model,) = scanner.scan(demo / "clean.onnx", detectors=["graph"]).models
    assert (model.verdict, model.device) == ("clean", "cpu") and "Tesla T4" in model.warnings[0]
