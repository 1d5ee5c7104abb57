"""Resize, and the two halves of a spatial transformer."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import torch
import torch.nn.functional as F
from onnx import TensorProto
from torch import Tensor

from converters import limits
from converters.ops import nearest
from converters.ops.table import op, require, straight_through

_EIGHT_BIT: dict[int, tuple[int, int]] = {TensorProto.UINT8: (0, 255), TensorProto.INT8: (-128, 127)}
_FIXED_POINT, _FILTER_POINT = 1 << 10, 1 << 22  # onnxruntime's units, for positions and for antialiasing weights


@dataclass(frozen=True)
class _Filter:
    mode: str
    coordinates: str
    rounding: str | None
    cubic: float
    antialias: int
    exclude_outside: int
    policy: str
    eight_bit: bool


def _positions(coordinates: str, old: int, new: int, scale: float, dtype: type = np.float64) -> np.ndarray:
    """Where each output sample lies in the input."""
    at: np.ndarray = np.arange(new, dtype=dtype)
    exact = old * scale
    centred = (at + 0.5) / scale - 0.5
    choices = {
        "half_pixel": centred,
        "half_pixel_symmetric": centred + old / 2 * (1 - np.float32(new) / np.float32(exact)),
        "pytorch_half_pixel": centred * (new > 1),
        "align_corners": at * (old - 1) / max(new - 1, 1),
        "asymmetric": at / scale,
        "tf_half_pixel_for_nn": centred + 0.5,
    }
    require(coordinates in choices, f"coordinate mode {coordinates!r}")
    return choices[coordinates]


def _float32_positions(coordinates: str, old: int, new: int, scale: float) -> np.ndarray:
    precision = np.float64 if coordinates == "half_pixel_symmetric" else np.float32  # as in onnxruntime
    return _positions(coordinates, old, new, scale, precision).astype(np.float32)


def _interpolation(how: _Filter, old: int, new: int, scale: float) -> np.ndarray:
    at = _positions(how.coordinates, old, new, scale)
    if how.eight_bit:  # the last bits decide which way a half is rounded
        at = (_float32_positions(how.coordinates, old, new, scale) + 0.5).astype(np.float64) - 0.5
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


def _target(scales: tuple[float, ...], sizes: tuple[int, ...]) -> np.ndarray:
    return np.array(sizes, np.int64) if sizes else np.array(scales, np.float32)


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
    target = _target(scales, sizes)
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


def _along(x: Tensor, axis: int, matrix: Tensor) -> Tensor:
    limits.check_shape([x.numel() // len(matrix), matrix.shape[1]])
    return (x.to(matrix.dtype).movedim(axis, -1) @ matrix).movedim(-1, axis)


@lru_cache(maxsize=64)
def _neighbours(
    coordinates: str, old: int, new: int, scale: float, fixed_point: bool, device: torch.device
) -> list[tuple[Tensor, Tensor]]:
    """The sample before each position with its weight, and the one after it."""
    at = _float32_positions(coordinates, old, new, scale).clip(0, old - 1)
    if fixed_point:
        at = np.floor(at * _FIXED_POINT) / _FIXED_POINT
    before = np.floor(at)
    after = np.minimum(before + 1, old - 1)
    weights = np.where(before == after, np.float32(0.5), [after - at, at - before])
    places = torch.from_numpy(np.array([before, after], np.int64)).to(device)
    return list(zip(places, torch.from_numpy(weights).to(device), strict=True))


def _truncated_bilinear(x: Tensor, coordinates: str, resized: dict[int, tuple[int, float]], second_axis: int) -> Tensor:
    """onnxruntime's sum, term for term: truncation turns a last bit's difference into a whole level.

    It works in float32, or in fixed point (which float64 holds exactly) if it resizes its second axis.
    """
    axes = (1, 2) if x.ndim == 4 and 1 in resized else (x.ndim - 2, x.ndim - 1)
    fixed_point = x.ndim == 4 and second_axis in resized
    require(resized.keys() <= set(axes), "a linear resize of integers along these axes")
    rows, columns = (
        _neighbours(coordinates, x.shape[axis], *resized.get(axis, (x.shape[axis], 1.0)), fixed_point, x.device)
        for axis in axes
    )
    x = x.movedim(axes, (-2, -1)).to(torch.float64 if fixed_point else torch.float32)
    terms = (
        row_weights[:, None] * column_weights * x[..., row[:, None], column]
        for row, row_weights in rows
        for column, column_weights in columns
    )
    return reduce(torch.add, terms).trunc().float().movedim((-2, -1), axes)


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
    element_type: int = 0,
    second_axis: int = 1,
) -> Tensor:
    coordinates, rounding = coordinate_transformation_mode, nearest_mode if opset >= 11 else None
    if opset < 11:  # the second input was the scales
        scales, coordinates = roi, "asymmetric"
    require(coordinates != "tf_crop_and_resize", f"coordinate mode {coordinates!r}")
    eight_bit = element_type in _EIGHT_BIT
    how = _Filter(
        mode, coordinates, rounding, cubic_coeff_a, antialias, exclude_outside, keep_aspect_ratio_policy, eight_bit
    )
    axes = [axis % x.ndim for axis in axes or range(x.ndim)]
    olds, wanted = tuple(x.shape[axis] for axis in axes), (tuple(scales or ()), tuple(sizes or ()))
    matrices = zip(axes, _matrices(how, olds, *wanted, x.device), strict=True)
    steps = {axis: matrix for axis, matrix in matrices if matrix is not None}
    smooth = x
    for axis, matrix in steps.items():
        smooth = _along(smooth, axis, matrix)
    if not eight_bit or mode == "nearest" or not steps:
        return smooth
    exact = x.detach().float()
    if antialias or mode == "cubic":  # as Pillow does it: the width first, and rounded after each axis
        for axis in sorted(steps, reverse=True):
            weights = (steps[axis].double() * _FILTER_POINT).round() / _FILTER_POINT
            exact = (_along(exact, axis, weights) + 0.5).floor().clamp(*_EIGHT_BIT[element_type]).float()
    else:
        news, factors = _sizes_and_scales(olds, _target(*wanted), how.policy)
        resized = {axis: (new, factor) for axis, new, factor in zip(axes, news, factors, strict=True) if axis in steps}
        exact = _truncated_bilinear(exact, coordinates, resized, second_axis)
    return straight_through(exact, smooth)


@op("Upsample", static=("scales",))
def upsample(x: Tensor, *, scales: list[float], mode: str = "nearest", element_type: int = 0) -> Tensor:
    return resize(x, opset=10, roi=scales, mode=mode, element_type=element_type)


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
