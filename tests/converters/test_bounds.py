import numpy as np
import pytest
import torch

from converters import load_classifier
from tests.models import save, tiny

NUMBERS = {"zero": np.float32(0), "one": np.float32(1), "full": np.float32(255), "sizes": [1, 3, 11, 11]}


def gradient(folder, before, x):
    x = x.clone().requires_grad_()
    logits = load_classifier(save(folder, tiny(before, **NUMBERS)))(x)
    return torch.autograd.grad(logits[:, 0].sum(), x)[0]


@pytest.mark.parametrize(
    ("bounded", "plain"),
    [
        ("h = Clip(x, zero, one)", "h = Identity(x)"),
        ("h = Clip(x, zero)", "h = Identity(x)"),
        ("a = Max(x, zero) h = Min(one, a)", "h = Identity(x)"),
        ("h = Relu(x)", "h = Identity(x)"),
        ("h = LeakyRelu(x)", "h = Identity(x)"),
        ("h = Abs(x)", "h = Identity(x)"),
        ("a = Add(x, zero) h = Relu(a)", "h = Identity(x)"),
        ("a = Mul(x, full) h = Clip(a, zero, full)", "h = Mul(x, full)"),
        ('a = Resize<mode="linear">(x, , , sizes) h = Clip(a, zero, one)', 'h = Resize<mode="linear">(x, , , sizes)'),
    ],
)
def test_black_and_white_pixels_keep_their_gradient(tmp_path, bounded, plain):
    x = torch.rand(2, 3, 8, 8, generator=torch.Generator().manual_seed(0)).round()
    expected = gradient(tmp_path, plain, x)
    assert expected.abs().sum() > 0
    torch.testing.assert_close(gradient(tmp_path, bounded, x), expected)


def test_values_past_a_bound_have_none(tmp_path):
    x = torch.full((1, 3, 8, 8), 1.01)
    assert not gradient(tmp_path, "h = Clip(x, zero, one)", x).any()


def test_activations_after_a_layer_keep_their_fast_kernels(tmp_path):
    (lowered,) = load_classifier(save(tmp_path, tiny("h = Relu(x)")))._by_shape.values()
    assert [step.op for step in lowered.program.steps][:3] == ["InclusiveRelu", "Conv", "Relu"]
