from pathlib import Path

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from converters import graph
from converters.batching import widen
from converters.kernels.fusion import fuse
from converters.kernels.tape import taped
from converters.lowering import lower
from converters.passes import optimise
from tests.models import parse

# {x} is the latest value, {s} any earlier one.
POOLED = (
    "{y}c = Conv<pads=[1,1,2,2]>({x}, w) {y}r = Relu({y}c) {y}n = Mul({y}r, signed) "
    "{y} = MaxPool<kernel_shape=[2,2]>({y}n)"
)
LAYERS = [
    "{y} = Conv<pads=[1,1,1,1]>({x}, w)",
    "{y} = Conv<pads=[1,1,1,1]>({x}, w, positive)",
    "{y}p = Pad({x}, pads) {y} = Conv({y}p, w)",
    '{y}p = Pad<mode="edge">({x}, pads) {y} = Conv({y}p, w)',
    "{y} = BatchNormalization({x}, positive, shift, shift, positive)",
    "{y} = Mul({x}, channel)",
    "{y} = Sub(channel, {x})",
    "{y} = Add({x}, spatial)",
    "{y} = Add({x}, {s})",
    "{y} = Relu({x})",
    "{y} = Elu({x})",
    "{y} = Clip({x}, low, high)",
    "{y}m = Mul({x}, signed) {y}a = Add({y}m, channel) {y}c = Conv({y}a, w, shift) {y} = Pad({y}c, pads)",
    "{y}m = GlobalAveragePool({x}) {y} = Mul({s}, {y}m)",
    "{y}c = Concat<axis=1>({x}, {s}) {y}a, {y}b = Split<axis=1>({y}c) {y} = Sub({y}a, {y}b)",
    "{y} = Transpose<perm=[0,1,3,2]>({x})",
    "{y}m = ReduceMean<axes=[0]>({x}) {y} = Add({x}, {y}m)",
    "{y}m = ReduceMean<axes=[2,3]>({x}) {y} = Mul({s}, {y}m)",
    "{y}m = ReduceMean<keepdims=0>({x}) {y} = Sub({x}, {y}m)",
    "{y} = Identity({x})",
    "{y} = LeakyRelu({x})",
    "{y} = LeakyRelu<alpha=-0.5>({x})",
    "{y}g = Sigmoid({s}) {y} = Mul({y}g, {x})",
    "{y}g = HardSigmoid<alpha=0.16666667>({x}) {y} = Mul({x}, {y}g)",
    "{y}g = HardSigmoid({x}) {y} = Mul({x}, {y}g)",
    "{y} = MaxPool<kernel_shape=[3,3], pads=[1,1,1,1]>({x})",
    POOLED,
    "{y}p = Pad({x}, pads) {y}t = Transpose<perm=[0,1,3,2]>({y}p) {y} = Conv({y}t, w)",
    "{y}r = Reshape({x}, planes) {y}m = MatMul({y}r, {y}r) {y}s = Softmax({y}m) {y} = Reshape({y}s, whole)",
    "{y}r = Reshape({x}, planes) {y}s = Softmax<axis=0>({y}r) {y} = Reshape({y}s, whole)",
    "{y}r = Reshape({x}, planes) {y}s = Mul({y}r, channel) {y} = Add({y}s, {s})",
    "{y}a, {y}b, {y}c = Split<axis=1>({x}) {y} = Concat<axis=1>({y}c, {y}a, {y}b)",
]


def program_of(choices):
    lines = [
        layer.format(x=f"v{i}", y=f"v{i + 1}", s=f"v{earlier % (i + 1)}") for i, (layer, earlier) in enumerate(choices)
    ]
    text = f"g (float[1,3,5,5] v0) => (float[1,75] y) {{ {' '.join(lines)} y = Flatten(v{len(lines)}) }}"
    shapes = {"w": (3, 3, 3, 3), "shift": (3,), "channel": (3, 1, 1), "spatial": (5, 5)}
    values = {
        "positive": np.float32([0.5, 1, 2]),
        "pads": [0, 0, 2, 0, 0, 0, 0, 2],
        "signed": np.float32([1, -2, 0.5]).reshape(3, 1, 1),
        "planes": [3, 5, 5],
        "whole": [1, 3, 5, 5],
        "low": np.float32(0),
        "high": np.float32(6),
    }
    program, failures = lower(graph.from_proto(parse(text, **shapes, **values), Path()), torch.zeros(1, 3, 5, 5))
    assert not failures
    return program


@settings(max_examples=150)
@given(st.lists(st.tuples(st.sampled_from(LAYERS), st.integers(0, 7)), min_size=1, max_size=7))
def test_rewrites_keep_values_and_gradients(choices):
    program = program_of(choices)
    x = torch.rand(3, 3, 5, 5, generator=torch.Generator().manual_seed(0), requires_grad=True)
    expected = torch.cat([program.run(image[None])[0] for image in x])
    (theirs,) = torch.autograd.grad(expected.sum(), x)
    optimised = optimise(widen(program))
    for rewritten in (optimised, taped(fuse(optimised))):
        (actual,) = rewritten.run(x)
        assert (actual - expected).norm() <= 1e-4 * (1 + expected.norm())
        assert (torch.autograd.grad(actual.sum(), x)[0] - theirs).norm() <= 1e-3 * (1 + theirs.norm())


def test_scaling_folds_into_the_next_convolution_unless_that_pads():
    scaled = "{y}r = Relu({x}) {y}m = Mul({y}r, signed) {y} = Add({y}m, channel)"
    unpadded = "{y}c = Conv({x}, w) {y} = Pad({y}c, pads)"
    for last, ops in ((unpadded, "Relu Conv Pad Flatten"), (LAYERS[0], "Relu Mul Add Conv Flatten")):
        assert [step.op for step in optimise(program_of([(scaled, 0), (last, 0)])).steps] == ops.split()


def test_padding_and_batch_norm_fold_into_the_convolution():
    program = program_of([(LAYERS[2], 0), (LAYERS[4], 0), (LAYERS[5], 0)])
    assert [step.op for step in optimise(program).steps] == ["Conv", "Flatten"]


def test_a_pool_moves_before_the_activation_and_a_scale_of_either_sign():
    steps = optimise(program_of([(POOLED, 0)])).steps
    assert [step.op for step in steps] == ["Conv", "MaxPool", "Mul", "Relu", "Mul", "Flatten"]
