from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from converters import graph
from converters.kernels.fusion import fuse
from converters.kernels.tape import taped
from converters.lowering import lower
from converters.passes import optimise
from converters.quantisation import unquantise
from tests.models import parse

SHAPE = (1, 3, 6, 6)
WEIGHTS = np.random.default_rng(0).integers(-100, 100, (3, 3, 3, 3)).astype(np.int8)
CONV = "c = QLinearConv<pads=[1,1,1,1]>(q, scale, zero, w, w_scale, w_zero, other, zero, bias)"
BODIES = {
    "pair": "q = QuantizeLinear(x, scale, zero) y = DequantizeLinear(q, scale, zero)",
    "clipped": "c = Clip(x, low, high) q = QuantizeLinear(c, scale, zero) y = DequantizeLinear(q, scale, zero)",
    "rescaled": "q = QuantizeLinear(x, scale, zero) y = DequantizeLinear(q, other, zero)",
    "operators": f"q = QuantizeLinear(x, scale, zero) {CONV} "
    "a = com.microsoft.QLinearAdd(c, other, zero, q, scale, zero, other, zero) y = DequantizeLinear(a, other, zero)",
}


def program_of(body, scale, zero):
    numbers = {"scale": scale, "other": 0.0731, "low": 0, "high": 1.5, "w_scale": [0.0031, 0.0052, 0.0017]}
    constants = {name: np.float32(value) for name, value in numbers.items()}
    constants |= {"w": WEIGHTS, "w_zero": np.int8([0, 3, -2]), "bias": np.int32([900, -4000, 7])}
    model = parse(f"g (float{list(SHAPE)} x) => (float[N] y) {{ {body} }}", zero=zero, **constants)
    program, failures = lower(graph.from_proto(model, Path()), torch.zeros(SHAPE))
    assert not failures
    return program


@settings(max_examples=40)
@given(
    st.sampled_from(list(BODIES.values())),
    st.sampled_from([0.00413, 0.0217, 0.313]),
    st.one_of(st.integers(0, 255).map(np.uint8), st.integers(-128, 127).map(np.int8)),
)
def test_floats_give_the_same_levels_and_gradients(body, scale, zero):
    program = program_of(body, scale, zero)
    x = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0), requires_grad=True)
    (expected,) = program.run(x)
    (theirs,) = torch.autograd.grad(expected.sum(), x)
    optimised = optimise(unquantise(program))
    for rewritten in (optimised, taped(fuse(optimised))):
        (actual,) = rewritten.run(x)
        assert (actual != expected).float().mean() < 0.02  # a value halfway between two levels may go either way
        assert (torch.autograd.grad(actual.sum(), x)[0] - theirs).norm() <= 0.05 * theirs.norm()


@pytest.mark.parametrize(
    ("body", "ops"),
    [("clipped", "Clip RoundTo"), ("operators", "Clip RoundTo Conv Clip RoundTo Add Clip RoundTo")],
)
def test_no_integer_step_is_left(body, ops):
    steps = optimise(unquantise(program_of(BODIES[body], 0.02, np.uint8(0)))).steps
    assert [step.op for step in steps if step.op != "Identity"] == ops.split()
