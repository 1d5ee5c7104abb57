"""How much of the machine a scan uses, and how torch is set up for it."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

if TYPE_CHECKING:
    import torch

# For a process that only scans, unless the user has set them. The libraries read these once, as they load.
ENVIRONMENT = {
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",  # faster gradients; glibc reads it only at start-up
    "TORCH_DISABLE_NATIVE_JIT": "1",  # torch's Triton kernels need a C compiler, which many GPU hosts lack
}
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


def batch_size(where: "torch.device", bytes_per_image: int) -> int:
    """On a GPU, as many images as fit. On a CPU, enough to spread the fixed cost of each layer's call."""
    import torch

    if where.type == "cuda":
        return max(min(torch.cuda.mem_get_info(where)[1] // 4 // bytes_per_image, 4096), 1)
    return max(min((448 << 20) // bytes_per_image, 192), min((1 << 30) // bytes_per_image, 4), 1)


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """Plain float32 whatever the caller has set, and the caller's settings back afterwards.

    TF32 and autocast would trip the parity check, and some cuDNN kernels vary from run to run.
    """
    import torch

    cudnn = torch.backends.cudnn
    with ExitStack() as stack:
        for name, value in (("enabled", True), ("benchmark", False), ("deterministic", True)):
            stack.callback(setattr, cudnn, name, getattr(cudnn, name))
            setattr(cudnn, name, value)
        _forbid_tf32(stack)
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.enter_context(torch.inference_mode(False))
        for kind in ("cpu", "cuda"):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def has_bfloat16() -> bool:
    """Whether the CPU multiplies bfloat16 in hardware, with AMX or AVX-512. Without that it is slower than float32."""
    import torch

    return any(getattr(torch.cpu, f"_is_{unit}_supported", bool)() for unit in ("amx_tile", "avx512_bf16"))


def allow_tf32(allowed: bool) -> None:
    """For CUDA's products and convolutions. Only inside `exact_arithmetic`, which puts back what was set before."""
    import torch

    backends: Any = torch.backends
    if hasattr(backends, "fp32_precision"):
        backends.cuda.matmul.fp32_precision = backends.cudnn.conv.fp32_precision = "tf32" if allowed else "ieee"
    else:
        backends.cuda.matmul.allow_tf32 = backends.cudnn.allow_tf32 = allowed


def _forbid_tf32(stack: ExitStack) -> None:
    """torch 2.9 added `fp32_precision`. Once a caller has used that, reading the older switches can raise."""
    import torch

    backends: Any = torch.backends
    operators = []
    if hasattr(backends, "fp32_precision"):
        operators = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv]
    else:
        stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
        backends.cudnn.allow_tf32 = False
    for operator in operators:
        stack.callback(_restore_precision, operator, operator.fp32_precision)
    with suppress(RuntimeError):
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    for operator in operators:
        operator.fp32_precision = "ieee"


def _restore_precision(operator: Any, precision: str) -> None:
    operator.fp32_precision = "none"  # inherit it, if that is where it came from
    if operator.fp32_precision != precision:
        operator.fp32_precision = precision
