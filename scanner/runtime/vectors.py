"""Lengths and directions of a batch of tensors, one for each row."""

import torch
from torch import Tensor


def length(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v.flatten(1), dim=1)


def rms(v: Tensor) -> Tensor:
    """The root mean square, kept above zero so that it can be divided by."""
    return v.flatten(1).square().mean(1).sqrt().clamp(min=1e-20)


def unit(v: Tensor) -> Tensor:
    return v / length(v).clamp(min=1e-20).reshape(-1, *[1] * (v.ndim - 1))
