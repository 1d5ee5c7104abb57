"""Which device a scan runs on, and why it is not the GPU when there is one."""

import os
import subprocess
import warnings
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from converters.errors import first_line
from scanner.errors import InputError

_BUILDS = "from https://pytorch.org/get-started/locally"


@dataclass(frozen=True)
class Choice:
    device: torch.device
    note: str | None = None  # for the report's warnings


def choose(name: str, slot: int = 0) -> Choice:
    """Without an index, parallel workers take the GPUs in turn by their slot, passing over any that do not work."""
    if name == "cpu":
        return Choice(torch.device("cpu"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch warns of the same troubles, at length
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        wanted = name.partition(":")[2]
        indices = [int(wanted)] if wanted else [(slot + turn) % count for turn in range(count)]
        trouble = None if count else _why_unseen()
        for index in indices:
            if index < count:
                trouble = _why_unusable(index)
                if trouble is None:
                    return Choice(torch.device("cuda", index))
    if name != "auto":
        cause = trouble or f"torch sees {count} CUDA devices. Use --device auto."
        raise InputError(f"--device {name} was asked for, but {cause}")
    return Choice(torch.device("cpu"), f"The scan ran on the CPU, because {trouble}" if trouble else None)


def _why_unusable(index: int) -> str | None:
    """`is_available()` is also true of a card that this torch has no kernels for."""
    try:
        _try_kernels(torch.device("cuda", index))
    except RuntimeError as error:
        if "out of memory" in str(error):
            return f"the memory of GPU {index} is full. Stop what is using it."
        return (
            f"torch {torch.__version__} cannot run on {_card(index)}: {first_line(error).rstrip('.')}. "
            f"Install a torch built for that card {_BUILDS} (for a V100 or P100, the CUDA 12.6 build)."
        )
    return None


def _try_kernels(device: torch.device) -> None:
    """One kernel each from torch itself, cuDNN and cuBLAS, which drop old cards at different times."""
    x = torch.ones(1, 1, 4, 4, device=device)
    y = F.conv2d(x, x[..., :3, :3])
    (y @ y).sum().item()


def _card(index: int) -> str:
    try:
        major, minor = torch.cuda.get_device_capability(index)
        return f"GPU {index} ({torch.cuda.get_device_name(index)}, compute capability {major}.{minor})"
    except RuntimeError:
        return f"GPU {index}"


def _why_unseen() -> str | None:
    """Why torch sees no GPU, if the driver does and nobody hid it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not (card := _ask_driver()):
        return None
    if torch.version.cuda is None:
        return f"torch {torch.__version__} was built without CUDA and cannot use the {card}. Install one {_BUILDS}."
    return (
        f"torch, built for CUDA {torch.version.cuda}, cannot reach the {card}. "
        f"Update the NVIDIA driver, or install a torch built for an older CUDA {_BUILDS}."
    )


def _ask_driver() -> str | None:
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        answer = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    name, _, driver = answer.stdout.decode(errors="replace").partition("\n")[0].rpartition(",")
    return f"{name.strip()} (driver {driver.strip()})" if name else None
