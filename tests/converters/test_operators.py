from collections import Counter

import numpy as np
import pytest

from benchmarks import node_cases
from converters import ModelError, load_classifier
from converters.ops import TABLE
from tests.models import assert_matches_onnxruntime, save, tiny


def test_onnx_node_cases_pass_or_are_refused():
    ends = {case.name: node_cases.outcome(case) for case in node_cases.cases()}
    assert {name: detail for name, (end, detail) in ends.items() if end == "wrong"} == {}
    assert Counter(end for end, _ in ends.values())["passed"] > 700


def test_a_node_that_the_table_lacks_comes_from_onnx2torch(tmp_path):
    assert "Atan" not in TABLE
    assert_matches_onnxruntime(save(tmp_path, tiny("h = Atan(x)")))


@pytest.mark.parametrize(
    "before",
    [
        'h = com.microsoft.FusedConv<activation="Clip", activation_params=[0.0, 0.7]>(x, k, b)',
        'h = com.microsoft.FusedConv<activation="HardSigmoid", activation_params=[0.3, 0.4]>(x, k)',
        "h = com.microsoft.FusedMatMul<alpha=0.5, transA=1>(x, m)",
        "h = com.microsoft.QuickGelu(x)",
        "h = com.microsoft.FastGelu(x, row)",
        "s = Reshape(x, rows) n = com.microsoft.SkipLayerNormalization(s, s, row, row) h = Reshape(n, back)",
        "s = Reshape(x, rows) n = com.microsoft.Attention<num_heads=2>(s, qkv, bias) h = Reshape(n, back)",
        "q = QuantizeLinear(x, scale, zero) a = com.microsoft.QLinearMul(q, scale, zero, q, scale, zero, scale, zero) "
        "s = com.microsoft.QLinearSigmoid(a, scale, zero, scale, zero) h = DequantizeLinear(s, scale, zero)",
    ],
)
def test_fused_operators(tmp_path, before):
    weights = {"k": (3, 3, 1, 1), "b": (3,), "m": (8, 8), "row": (8,), "qkv": (8, 24), "bias": (24,)}
    others = {"rows": [-1, 24, 8], "back": [-1, 3, 8, 8], "scale": np.float32(0.01), "zero": np.uint8(3)}
    assert_matches_onnxruntime(save(tmp_path, tiny(before, **weights, **others)))


@pytest.mark.parametrize(
    ("before", "named"),
    [
        ("[secret] h = local.Magic(x)", "'secret' (local.Magic): this is a custom operator"),
        ("n = RandomUniformLike(x) h = Add(x, n)", "RandomUniformLike"),
        ("h = Relu<surprise=1>(x)", "surprise"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, before, named):
    with pytest.raises(ModelError) as refusal:
        load_classifier(save(tmp_path, tiny(before)))
    assert named in str(refusal.value)
