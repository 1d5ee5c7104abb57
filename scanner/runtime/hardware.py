"""How much of the machine a scan uses, and how torch is set up for it."""

import ctypes
import itertools
import math
import os
import warnings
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
    "CUBLAS_WORKSPACE_CONFIG": ":4096:8",  # without it, cuBLAS can vary from run to run
    # A thread that spins while it waits for its twin can take the very core that the twin needs.
    "OMP_WAIT_POLICY": "PASSIVE",
}
_CGROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_QUOTAS = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def cores(cgroup: Path = _CGROUP, membership: Path = _MEMBERSHIP) -> int:
    """The cores that this process may use: the fewest that its affinity, its container and OMP_NUM_THREADS allow."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(ValueError):
        asked = int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0])  # a list has one for each level of nesting
        count = min(count, asked) if asked > 0 else count
    for group, files in itertools.product(_groups(cgroup, membership), _QUOTAS):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in files).split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count


def _groups(root: Path, membership: Path) -> list[Path]:
    """A container sees its own control group as the root. A systemd unit or a batch job lies further down."""
    groups = [root]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                groups += [root / path for path in (own, *own.parents)]
    return groups


def memory(cgroup: Path = _CGROUP, membership: Path = _MEMBERSHIP) -> int:
    total = psutil.virtual_memory().total
    for group, name in itertools.product(_groups(cgroup, membership), ("memory.max", "memory/memory.limit_in_bytes")):
        with suppress(OSError, ValueError):
            total = min(total, int((group / name).read_text()))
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
        if torch.cuda.is_available():
            _prefer_deterministic_kernels(stack)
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


def _prefer_deterministic_kernels(stack: ExitStack) -> None:
    """For CUDA. A few gradients, such as grid_sample's, have no such kernel there, and run as they are."""
    import torch

    enabled, lenient = (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    stack.callback(torch.use_deterministic_algorithms, enabled, warn_only=lenient)
    torch.use_deterministic_algorithms(True, warn_only=True)
    options: Any = torch.utils.deterministic
    stack.callback(setattr, options, "fill_uninitialized_memory", options.fill_uninitialized_memory)
    options.fill_uninitialized_memory = False
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", ".*[Dd]eterministic")


def _restore_precision(operator: Any, precision: str) -> None:
    operator.fp32_precision = "none"  # inherit it, if that is where it came from
    if operator.fp32_precision != precision:
        operator.fp32_precision = precision
