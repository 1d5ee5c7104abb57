"""Which device a scan runs on, and how much of it to use."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from scanner.errors import InputError

if TYPE_CHECKING:
    import torch

_CGROUP = Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def cores(cgroup: Path = _CGROUP) -> int:
    """The cores that this process may use: in a container, far fewer than it can see."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in files).split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count


def memory(cgroup: Path = _CGROUP) -> int:
    total = psutil.virtual_memory().total
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int((cgroup / name).read_text()))
    return total


def tune_process(threads: int) -> None:
    """Process-wide settings, for a process that only scans."""
    import torch

    torch.set_flush_denormal(True)  # before the thread pool starts, so that its threads inherit it
    torch.set_num_threads(threads)
    with suppress(OSError, AttributeError):  # glibc: reuse freed activations, instead of faulting in new pages
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)


def device(name: str, slot: int = 0) -> "torch.device":
    """Without an index, parallel workers take the GPUs in turn by their slot."""
    import torch

    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "cpu" or (name == "auto" and not gpus):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or slot % max(gpus, 1))
    if index >= gpus:
        raise InputError(f"--device {name} was asked for, but torch sees {gpus} CUDA devices. Use --device auto.")
    return torch.device("cuda", index)


def batch_size(where: "torch.device", bytes_per_image: int) -> int:
    """On a GPU, as many images as fit. On a CPU, enough to spread the fixed cost of each layer's call."""
    import torch

    if where.type == "cuda":
        return max(min(torch.cuda.mem_get_info(where)[1] // 4 // bytes_per_image, 4096), 1)
    return max(min((448 << 20) // bytes_per_image, 192), min((1 << 30) // bytes_per_image, 4), 1)


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """No TF32, which would trip the parity check, and no cuDNN kernel that varies from run to run."""
    import torch

    precision = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
            yield
    finally:
        torch.set_float32_matmul_precision(precision)
