import copy
import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from converters import graph, kernels
from converters.kernels import activations, products, stages
from converters.kernels.fusion import fuse
from converters.kernels.layer import Layer
from converters.kernels.stages import Staged
from converters.lowered import Lowered
from converters.lowering import lower
from converters.program import Step
from scanner.runtime import hardware
from tests.models import parse

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
NETWORK = "c = Conv(x, w) r = Relu(c) p = MaxPool<kernel_shape=[2,2], strides=[2,2]>(r) y = Flatten(p)"


def lowered(body, shape, **constants):
    text = f"g (float{list(shape)} x) => (float[N] y) {{ {body} }}"
    program, failures = lower(graph.from_proto(parse(text, **constants), Path()), torch.zeros(shape))
    assert not failures
    return Lowered(program)


def images(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), requires_grad=True)


def assert_same(function, plain, x):
    actual, expected = function(x), plain(x)
    direction = images(*expected.shape)
    with torch.no_grad():
        torch.testing.assert_close(function(x), expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(
        *(torch.autograd.grad(y, x, direction) for y in (actual, expected)), atol=1e-4, rtol=1e-4
    )


def assert_fused_is_the_same(module, x):
    fused = fuse(module.program)
    assert any(isinstance(step.function, Layer) for step in fused.steps)
    assert_same(Staged(fused), module, x)


def numbers(low, high, count=2):
    return st.lists(st.integers(low, high), min_size=count, max_size=count)


@settings(max_examples=150)
@given(
    channels=st.sampled_from([(1, 4, 1), (2, 4, 1), (3, 5, 1), (6, 5, 1), (6, 4, 2), (6, 6, 6), (3, 6, 3)]),
    size=numbers(1, 9),
    kernel=numbers(1, 4),
    strides=numbers(1, 3),
    pads=numbers(0, 2, 4),
    activation=st.sampled_from(["Identity", "Relu", "LeakyRelu", "HardSwish", "Elu"]),
)
def test_convolutions_of_any_geometry(channels, size, kernel, strides, pads, activation):
    assume(all(size[axis] + pads[axis] + pads[axis + 2] >= kernel[axis] for axis in (0, 1)))
    inputs, outputs, groups = channels
    body = f"c = Conv<strides={strides}, pads={pads}, group={groups}>(x, w, b) y = {activation}(c)"
    module = lowered(body, (1, inputs, *size), w=(outputs, inputs // groups, *kernel), b=(outputs,))
    assert_fused_is_the_same(module, images(3, inputs, *size))


@settings(max_examples=80)
@given(
    channels=st.sampled_from([1, 2, 6]),
    size=numbers(9, 14),
    kernel=numbers(1, 3),
    strides=numbers(1, 2),
    pads=st.sampled_from([[0, 0, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]]),
    pool=numbers(1, 3),
    pool_strides=numbers(1, 3),
)
def test_pooled_convolutions_of_any_geometry(channels, size, kernel, strides, pads, pool, pool_strides):
    assume(all(pads[axis + 2] < kernel[axis] for axis in (0, 1)))
    body = f"c = Conv<strides={strides}, pads={pads}>(x, w) y = MaxPool<kernel_shape={pool}, strides={pool_strides}>(c)"
    module = lowered(body, (1, channels, *size), w=(7, channels, *kernel))
    assert_same(Staged(fuse(module.program)), module, images(3, channels, *size))


@pytest.mark.skipif(not hardware.has_bfloat16(), reason="needs a processor with bfloat16")
@pytest.mark.parametrize("last", ["Relu(c)", "Clip(c, zero, far)", "Clip(c, low, six)", "Elu(c)", "HardSwish(c)"])
@pytest.mark.parametrize(("channels", "groups"), [(1, 1), (3, 1), (32, 1), (32, 32), (32, 4)])
@pytest.mark.parametrize("strides", [[1, 1], [2, 2]])
def test_bfloat16_changes_the_gradient_a_little_and_the_values_not_at_all(strides, channels, groups, last):
    body = f"c = Conv<strides={strides}, group={groups}>(x, w) a = {last} d = Conv(a, v) y = Add(a, d)"
    bounds = {"zero": np.float32(0), "far": np.float32(900), "six": np.float32(6), "low": np.float32(-1)}
    module = lowered(body, (1, channels, 8, 8), w=(32, channels // groups, 3, 3), v=(32, 32, 1, 1), **bounds)
    x = images(2, channels, 8, 8)
    halved, full = (Staged(fuse(module.program, dtype))(x) for dtype in (torch.bfloat16, torch.float32))
    assert torch.equal(halved, full)
    rough, exact = (torch.autograd.grad(y.square().sum(), x)[0] for y in (halved, full))
    assert 0 < (rough - exact).norm() < 0.02 * exact.norm()


@pytest.mark.parametrize("high", [6, 5.9931, 0.3, 1e5])
def test_a_clip_passes_the_gradient_only_between_its_bounds(high):
    step = Step("", "Clip", torch.nn.functional.hardtanh, ("x",), ("y",), {"min_val": 0, "max_val": high})
    x = high * torch.tensor([-1, -0.0, 0, 1e-4, 0.5, 0.998, 1.0001, 2]).repeat(9)
    _, backward = activations.activation(step, torch.bfloat16).differentiated(x)
    assert backward(torch.full_like(x, -3))[0].tolist() == [0, 0, 0, -3, -3, -3, 0, 0] * 9


@pytest.mark.parametrize("batch", [1, 2])
def test_each_stage_splits_the_batch_in_its_own_way(monkeypatch, batch):
    monkeypatch.setattr(stages, "_TENSOR_BYTES", 70_000 * batch // torch.get_num_threads())
    body = """t = Transpose<perm=[0,3,1,2]>(x) c = Conv(t, w) r = Relu(c) s = Conv<strides=[4,4]>(r, v) d = Conv(s, v)
              a = Add(s, d) g = Sigmoid(a) m = Softmax<axis=0>(g) y = Add(a, m)"""
    module = lowered(body, (batch, 34, 34, 3), w=(8, 3, 3, 3), v=(8, 8, 1, 1))
    staged = Staged(fuse(module.program))
    assert [stage.program.input for stage in staged.stages] == ["x", "s"]
    assert_same(staged, module, images(5 * batch, 3, 34, 34).permute(0, 2, 3, 1))


def test_a_result_is_freed_without_the_garbage_collector():
    staged = Staged(fuse(lowered("c = Conv(x, w) y = Relu(c)", (1, 6, 5, 5), w=(4, 6, 2, 2)).program))
    gc.disable()
    try:
        result = weakref.ref(staged(images(2, 6, 5, 5)))
        assert result() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("product", "shape", "matrix"),
    [("MatMul(x, w)", (1, 9, 128), (128, 512)), ("Gemm<transB=1>(x, w, b)", (2, 300), (512, 300))],
)
def test_matrix_products(product, shape, matrix):
    module = lowered(f"p = {product} y = Relu(p)", shape, w=matrix, b=(512,))
    assert_fused_is_the_same(module, images(4, *shape[1:]))


def test_a_cropped_result_may_be_written_to():
    """One image with only rows cropped is still contiguous, and autograd forbids writing to such a view."""
    module = lowered("c = Conv<pads=[0,0,1,0]>(x, w) y = Elu(c)", (1, 6, 5, 5), w=(4, 6, 2, 1))
    assert_fused_is_the_same(module, images(1, 6, 5, 5))


def test_kernels_run_only_where_allowed_and_leave_the_module_as_it_was(monkeypatch):
    monkeypatch.setattr(stages, "_MOST_BYTES", 2500)  # two images at a time
    module, x = lowered(NETWORK, (1, 3, 8, 8), w=(8, 3, 3, 3)), images(5, 3, 8, 8)
    module(x)
    assert module.accelerator.fused is None
    assert_same(kernels.allowed()(module), copy.deepcopy(module), x)
    assert module.accelerator.fused is not None
    assert torch.func.jacrev(copy.deepcopy(module))(x).shape == (5, 72, *x.shape)


@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.parametrize("fault", [lambda y: 1.1 * y, lambda y: y * torch.nan, lambda y: y.no_such_kernel()])
def test_a_faulty_kernel_is_not_used(monkeypatch, method, fault):
    sound = getattr(products.Convolution, method)
    monkeypatch.setattr(products.Convolution, method, lambda *arguments: fault(sound(*arguments)))
    module = lowered("c = Conv(x, w) y = Relu(c)", (1, 3, 8, 8), w=(8, 3, 3, 3))
    assert_same(kernels.allowed()(module), module, images(5, 3, 8, 8))
    assert module.accelerator.fused is None
