"""No GPU is needed: the model here reads the switch, and rounds as a card would."""

import pytest
import torch

from scanner.runtime import hardware, precision
from scanner.runtime.model import Model


def tf32_is_on():
    if hasattr(torch.backends, "fp32_precision"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


@pytest.mark.parametrize(("rounding", "kept"), [(0.001, True), (0.5, False)])
def test_tf32_stays_on_only_if_it_changes_little(rounding, kept):
    generator = torch.Generator().manual_seed(0)
    weights, noise = torch.randn(2, 48, 5, generator=generator)
    model = Model(lambda x: x.flatten(1) @ (weights + tf32_is_on() * rounding * noise), (3, 4, 4), 5)
    with hardware.exact_arithmetic():
        assert precision.relax(model, torch.rand(8, 3, 4, 4, generator=generator)) == kept
        assert tf32_is_on() == kept
    assert not tf32_is_on()
