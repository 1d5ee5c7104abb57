"""Resize against onnxruntime, over sizes where positions fall on a sample or between two."""

from itertools import product
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from converters import graph
from converters.lowering import lower
from tests.models import parse

SIZES = [((224, 20), (32, 6)), ((26, 28), (64, 224)), ((299, 96), (224, 28)), ((7, 14), (1, 46)), ((10, 9), (10, 33))]
COORDINATES = ["half_pixel", "pytorch_half_pixel", "half_pixel_symmetric", "align_corners", "asymmetric"]
FILTERS = [
    *(f'nearest_mode="{rounding}"' for rounding in ("round_prefer_floor", "round_prefer_ceil", "floor", "ceil")),
    'mode="linear"',
    'mode="cubic"',
    'mode="cubic", cubic_coeff_a=-0.5, exclude_outside=1',
]


def error(node, old, target, opset=19):
    model = parse(f"g (float[1,1,{old[0]},{old[1]}] x) => (float[A,B,C,D] y) {{ y = {node} }}", opset, target=target)
    x = torch.rand(1, 1, *old, generator=torch.Generator().manual_seed(0))
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    (theirs,) = session.run(None, {"x": x.numpy()})
    program, failures = lower(graph.from_proto(model, Path()), x)
    assert not failures
    (ours,) = program.run(x)
    assert ours.shape == theirs.shape
    return np.abs(ours.numpy() - theirs).max()


def scales(old, new):
    return np.float32([1, 1, *(np.divide(new, old) + 1e-7)])


@pytest.mark.parametrize("how", FILTERS)
def test_every_mode_by_size_and_by_scale(how):
    for coordinates, (old, new) in product(COORDINATES, SIZES):
        resize = f'Resize<{how}, coordinate_transformation_mode="{coordinates}">'
        assert error(f"{resize}(x, , , target)", old, [1, 1, *new]) < 2e-4, (coordinates, old, new)
        assert error(f"{resize}(x, , target)", old, scales(old, new)) < 2e-4, (coordinates, old, new)


@pytest.mark.parametrize("mode", ["nearest", "linear"])
def test_opset_10_and_kept_aspect_ratios(mode):
    for old, new in SIZES[:3]:
        assert error(f'Resize<mode="{mode}">(x, target)', old, scales(old, new), opset=10) < 2e-4
        for policy in ("not_larger", "not_smaller"):
            node = f'Resize<mode="{mode}", axes=[2,3], keep_aspect_ratio_policy="{policy}">(x, , , target)'
            assert error(node, old, list(new)) < 2e-4


@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_antialiasing(mode):
    for (old, new), outside in product(SIZES, (0, 1)):
        node = f'Resize<mode="{mode}", antialias=1, exclude_outside={outside}>(x, , , target)'
        assert error(node, old, [1, 1, *new]) < 2e-4, (old, new, outside)
    barely = np.float32([1, 1, 1.001, 2])  # the height stays as it is
    assert error(f'Resize<mode="{mode}", antialias=1>(x, , target)', (30, 9), barely) < 2e-4


def levels_apart(kind, body, target):
    """On an image with a flat part, where truncation hangs on the last bit."""
    x = np.random.default_rng(0).integers(0, 256, (1, 14, 14, 14))
    x[:, :6, :6] = 200
    x = x.astype(kind.replace("float", "float32"))
    constants = {"target": target, "two": np.float32(2)}
    model = parse(f"g ({kind}[1,14,14,14] x) => (float[A,B,C,D] y) {{ {body} y = Cast<to=1>(r) }}", 19, **constants)
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    (theirs,) = session.run(None, {"x": x})
    given = torch.from_numpy(x).float().requires_grad_()
    program, _ = lower(graph.from_proto(model, Path()), given)
    (ours,) = program.run(given)
    assert torch.autograd.grad(ours.sum(), given)[0].count_nonzero() > x.size / 2
    return np.abs(ours.detach().numpy() - theirs)


@pytest.mark.parametrize(
    ("kind", "before"),
    [
        ("uint8", "a = Identity(x)"),
        ("int8", "a = Identity(x)"),
        ("float", "a = Cast<to=2>(x)"),
        ("float", "a = QuantizeLinear(x, two)"),
        ("uint8", "a = Transpose<perm=[0,3,1,2]>(x)"),
    ],
)
def test_bytes_are_truncated_as_onnxruntime_does(kind, before):
    targets = [[1, 14, 23, 9]] if "Transpose" in before else [[1, 14, 23, 9], [1, 9, 23, 14]]
    for coordinates, target in product(COORDINATES, targets):
        body = f'{before} r = Resize<mode="linear", coordinate_transformation_mode="{coordinates}">(a, , , target)'
        assert levels_apart(kind, body, target).max() == 0, (coordinates, target)


@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_antialiased_bytes_are_rounded(mode):
    apart = levels_apart("uint8", f'r = Resize<mode="{mode}", antialias=1>(x, , , target)', [1, 14, 23, 9])
    assert apart.max() <= 1 and apart.mean() < 0.01


def test_bytes_that_became_floats_are_not_rounded():
    body = 'a = Cast<to=1>(x) r = Resize<mode="linear">(a, , , target)'
    assert levels_apart("uint8", body, [1, 14, 23, 9]).max() < 1e-3
