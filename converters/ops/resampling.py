"""Resize, and the two halves of a spatial transformer."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from converters import limits
from converters.ops import nearest
from converters.ops.table import op, require


@dataclass(frozen=True)
class _Filter:
    mode: str
    coordinates: str
    rounding: str | None
    cubic: float
    antialias: int
    exclude_outside: int
    policy: str


def _positions(coordinates: str, old: int, new: int, scale: float) -> np.ndarray:
    """Where each output sample lies in the input."""
    at, exact = np.arange(new, dtype=np.float64), old * scale
    centred = (at + 0.5) / scale - 0.5
    choices = {
        "half_pixel": centred,
        "half_pixel_symmetric": centred + old / 2 * (1 - new / exact),
        "pytorch_half_pixel": centred * (new > 1),
        "align_corners": at * (old - 1) / max(new - 1, 1),
        "asymmetric": at / scale,
        "tf_half_pixel_for_nn": centred + 0.5,
    }
    require(coordinates in choices, f"coordinate mode {coordinates!r}")
    return choices[coordinates]


def _interpolation(how: _Filter, old: int, new: int, scale: float) -> np.ndarray:
    at = _positions(how.coordinates, old, new, scale)
    squeeze = min(scale, 1.0) if how.antialias else 1.0
    reach = math.ceil((2 if how.mode == "cubic" else 1) / squeeze)
    taps = np.floor(at)[:, None] + np.arange(1 - reach, reach + 1)
    d, a = np.abs(taps - at[:, None]) * squeeze, how.cubic
    cubic = np.where(d <= 1, ((a + 2) * d - (a + 3)) * d * d + 1, a * (((d - 5) * d + 8) * d - 4) * (d < 2))
    weights = cubic if how.mode == "cubic" else np.maximum(1 - d, 0)
    if how.exclude_outside:
        weights *= (taps >= 0) & (taps < old)
    weights /= weights.sum(1, keepdims=True)
    matrix = np.zeros((old, new), np.float32)
    np.add.at(matrix, (taps.clip(0, old - 1).astype(int), np.arange(new)[:, None]), weights)
    return matrix


def _sizes_and_scales(olds: tuple[int, ...], target: np.ndarray, policy: str) -> tuple[list[int], list[float]]:
    """The file gives one of the two. The arithmetic is float32, as in onnxruntime, or a size can be one off."""
    lengths = np.array(olds, np.float32)
    if target.dtype == np.float32:
        return [int(size) for size in target * lengths], target.tolist()
    scales = target.astype(np.float32) / lengths
    if policy == "stretch":
        return target.tolist(), scales.tolist()
    scale = scales.min() if policy == "not_larger" else scales.max()
    return [int(float(size) + 0.5) for size in scale * lengths], [float(scale)] * len(olds)


@lru_cache(maxsize=64)
def _matrices(
    how: _Filter, olds: tuple[int, ...], scales: tuple[float, ...], sizes: tuple[int, ...], device: torch.device
) -> list[Tensor | None]:
    """Resizing an axis is a product with an (old, new) matrix. None stands for an axis that stays."""
    target = np.array(sizes, np.int64) if sizes else np.array(scales, np.float32)
    news, factors = _sizes_and_scales(olds, target, how.policy)
    if tuple(news) == olds:
        return [None] * len(olds)
    limits.check_shape(news)
    if how.mode == "nearest":
        picked = nearest.picks(olds, target, how.coordinates, how.rounding, how.policy)
    matrices: list[Tensor | None] = []
    for axis, (old, new, scale) in enumerate(zip(olds, news, factors, strict=True)):
        if scale == 1 or (how.antialias and new == old):
            matrices.append(None)
            continue
        limits.check_shape([16, old, new])
        if how.mode == "nearest":
            matrix = np.equal.outer(np.arange(old), picked[axis]).astype(np.float32)
        else:
            matrix = _interpolation(how, old, new, scale)
        matrices.append(torch.from_numpy(matrix).to(device))
    return matrices


@op("Resize", static=("roi", "scales", "sizes"))
def resize(
    x: Tensor,
    *,
    opset: int,
    roi: list[float] | None = None,
    scales: list[float] | None = None,
    sizes: list[int] | None = None,
    axes: list[int] | None = None,
    mode: str = "nearest",
    coordinate_transformation_mode: str = "half_pixel",
    nearest_mode: str = "round_prefer_floor",
    cubic_coeff_a: float = -0.75,
    antialias: int = 0,
    exclude_outside: int = 0,
    extrapolation_value: float = 0.0,
    keep_aspect_ratio_policy: str = "stretch",
) -> Tensor:
    coordinates, rounding = coordinate_transformation_mode, nearest_mode if opset >= 11 else None
    if opset < 11:  # the second input was the scales
        scales, coordinates = roi, "asymmetric"
    require(coordinates != "tf_crop_and_resize", f"coordinate mode {coordinates!r}")
    how = _Filter(mode, coordinates, rounding, cubic_coeff_a, antialias, exclude_outside, keep_aspect_ratio_policy)
    axes = axes or list(range(x.ndim))
    matrices = _matrices(how, tuple(x.shape[axis] for axis in axes), tuple(scales or ()), tuple(sizes or ()), x.device)
    for axis, matrix in zip(axes, matrices, strict=True):
        if matrix is not None:
            limits.check_shape([x.numel() // len(matrix), matrix.shape[1]])
            x = (x.float().movedim(axis, -1) @ matrix).movedim(-1, axis)
    return x


@op("Upsample", static=("scales",))
def upsample(x: Tensor, *, scales: list[float], mode: str = "nearest") -> Tensor:
    return resize(x, opset=10, roi=scales, mode=mode)


@op("GridSample", "com.microsoft.GridSample")
def grid_sample(
    x: Tensor, grid: Tensor, *, mode: str = "linear", padding_mode: str = "zeros", align_corners: int = 0
) -> Tensor:
    limits.check_shape([x.shape[1], *grid.shape[:-1]])
    mode = {"linear": "bilinear", "cubic": "bicubic"}.get(mode, mode)
    return F.grid_sample(x, grid, mode, padding_mode, bool(align_corners))


@op("AffineGrid", static=("size",))
def affine_grid(theta: Tensor, *, size: list[int], align_corners: int = 0) -> Tensor:
    limits.check_shape([len(theta), 4, *size[2:]])
    ends = [1 if align_corners else 1 - 1 / side for side in size[2:]]
    lines = [torch.linspace(-end, end, side, device=theta.device) for end, side in zip(ends, size[2:], strict=True)]
    axes = torch.meshgrid(*lines, indexing="ij")[::-1]
    points = torch.stack([*axes, torch.ones_like(axes[0])], -1).flatten(0, -2)
    return (points @ theta.mT).reshape(len(theta), *size[2:], -1)
