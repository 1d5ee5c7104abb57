"""How much of the change in the weights a gradient explains."""

import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper

from scanner.subject.update import _beyond
from tests.scanner.subject.test_baselines import prepared


@pytest.mark.parametrize("seed", range(5))
def test_what_is_left_beyond_other_vectors_is_at_right_angles_to_each(seed):
    vector, first, second = torch.randn(3, 4, 5, generator=torch.Generator().manual_seed(seed))
    others = [first, torch.zeros(4, 5), first + second]
    left = _beyond(vector, others)
    assert left.norm() > 1 and all(abs((left * other).sum()) < 1e-4 for other in others)
    assert _beyond(2 * first - second, others).norm() < 1e-4


def test_a_change_explains_itself_and_noise_is_no_gradient(demo, tmp_path):
    model, rng = onnx.load(demo / "backdoored.onnx"), np.random.default_rng(0)
    tensor = next(tensor for tensor in model.graph.initializer if len(tensor.dims) > 1)
    weight = numpy_helper.to_array(tensor)
    moved = weight + 0.05 * weight.std() * rng.standard_normal(weight.shape)
    tensor.CopyFrom(numpy_helper.from_array(moved.astype(weight.dtype), tensor.name))
    onnx.save(model, tmp_path / "earlier.onnx")
    subject = prepared(demo, tmp_path / "earlier.onnx").subject
    update = subject.baselines[0].update
    clean = update.gradient(subject.fit.pixels(slice(4)), subject.fit.y[:4].tolist(), 9)
    assert len(clean) == 1 and clean[0].any()
    assert update.alignment(update._steps, []) == pytest.approx(1)
    assert update.alignment([-step for step in update._steps], []) == pytest.approx(-1)
    assert abs(update.alignment(clean, [])) < 0.5
