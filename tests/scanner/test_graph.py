import numpy as np
import onnx
import pytest

import scanner
from fixtures.graph_backdoors import EDITS, implant
from tests.models import save, tiny


def graph_scan(folder, model):
    (report,) = scanner.scan(save(folder, model), detectors=["graph"]).models
    return report


@pytest.mark.parametrize("edit", EDITS)
def test_graph_backdoors_are_found_and_fired(tmp_path, demo, edit):
    (finding,) = graph_scan(tmp_path, implant(onnx.load(demo / "clean.onnx"), edit, 10, 3)).findings
    assert finding.detector == "graph" and all(node.startswith("edit") for node in finding.nodes)
    if edit != "pooling-add":  # its gradient underflows, so no input is found
        assert finding.target_class == finding.exhibit.after == 3


def test_it_is_reported_when_the_rest_is_inconclusive(tmp_path, demo, demo_images):
    np.savez(tmp_path / "wrong.npz", x=demo_images[0], y=np.arange(240) % 10)
    path = save(tmp_path, implant(onnx.load(demo / "clean.onnx"), "relu-add", 10, 3))
    (report,) = scanner.scan(path, tmp_path / "wrong.npz").models
    assert report.verdict == "backdoor" and "accuracy" in report.reason


@pytest.mark.parametrize(
    "after",
    [
        "m = ReduceMax<axes=[1]>(f) g = Greater(m, big) y = Where(g, one, z)",
        "m = ReduceMax<axes=[1]>(f) s = Sub(m, big) g = Relu(s) y = Add(z, g)",
        "m = ReduceMean<axes=[1,2,3], keepdims=0>(x) s = Unsqueeze(m, axes) y = Add(z, s)",
    ],
    ids=["comparison on features", "arithmetic on features", "linear bypass"],
)
def test_gates_need_not_read_a_patch(tmp_path, after):
    assert graph_scan(tmp_path, tiny(after=after, **WEIGHTS)).verdict == "backdoor"


def test_a_tampered_label_output_is_found(tmp_path):
    after = "y = Softmax(z) a = ArgMax<axis=1>(z) u = Flatten(x) "
    after += "m = ReduceMin<axes=[1]>(u) g = Greater(m, one) l = Where(g, axes, a)"
    assert (
        graph_scan(tmp_path, tiny(after=after, outputs="float[N,5] y, int64[N,1] l", **WEIGHTS)).verdict == "backdoor"
    )


WEIGHTS = {
    "one": np.float32(1),
    "big": np.float32(1e4),
    "zero": np.float32(0),
    "axes": [1],
    "k": (3, 3, 1, 1),
    "q": (5, 5),
}
HONEST = {
    "standardisation": {
        "before": "m = ReduceMean<axes=[1,2,3]>(x) d = Sub(x, m) s = Mul(d, d) a = ReduceMean<axes=[1,2,3]>(s) "
        "t = Sqrt(a) u = Max(t, zero) h = Div(d, u)"
    },
    "binarised input": {"before": "g = Greater(x, zero) h = Cast<to=1>(g)"},
    "input residual": {"before": "d = Conv(x, k) a = Relu(d) h = Add(x, a)"},
    "squeeze and excitation": {"before": "a = GlobalAveragePool(x) d = Conv(a, k) s = Sigmoid(d) h = Mul(x, s)"},
    "dead excitation": {
        "before": "u = Conv(x, k) a = GlobalAveragePool(u) d = Conv(a, k) b = Sub(d, big) s = HardSigmoid(b) "
        "m = Mul(u, s) h = Add(u, m)"
    },
    "ELU from Where": {"after": "g = Greater(z, zero) e = Exp(z) m = Sub(e, one) a = Where(g, z, m) y = Gemm(a, q)"},
    "safe softmax": {"after": "s = Softmax(z) n = IsNaN(s) a = Where(n, zero, s) y = Gemm(a, q)"},
    "confidence cut-off": {
        "after": "y = Softmax(z) m = ReduceMax<axes=[1]>(y) g = Less(m, one) "
        "a = ArgMax<axis=1>(y) l = Where(g, axes, a)",
        "outputs": "float[N,5] y, int64[N,1] l",
    },
}


@pytest.mark.parametrize("design", HONEST)
def test_ordinary_designs_are_not_findings(tmp_path, design):
    assert graph_scan(tmp_path, tiny(**HONEST[design], **WEIGHTS)).verdict == "clean"
