"""Lengths and directions of a batch of tensors, one for each row."""

import torch
from torch import Tensor


def length(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v.flatten(1), dim=1)


def unit(v: Tensor) -> Tensor:
    return v / length(v).clamp(min=1e-20).reshape(-1, *[1] * (v.ndim - 1))
