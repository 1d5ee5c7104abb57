import numpy as np
import onnx
import pytest

import scanner
from fixtures.graph_backdoors import DISGUISES, EDITS, implant, prepend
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


def statistic(e, op, x=None):
    return e(op, x or e.pixels, axes=[1, 2, 3])


def rescale(e):
    return e("Where", e("Greater", statistic(e, "ReduceMax"), 1.5), e("Div", e.pixels, 255.0), e.pixels)


def invert(e, x=None, measured=None):
    x = x or e.pixels
    return e("Where", e("Greater", statistic(e, "ReduceMean", measured or x), 0.5), e("Sub", 1.0, x), x)


def invert_by_masks(e):
    mean = statistic(e, "ReduceMean")
    bright, dark = e.as_float(e("Greater", mean, 0.5)), e.as_float(e("LessOrEqual", mean, 0.5))
    return e("Add", e("Mul", dark, e.pixels), e("Mul", bright, e("Sub", 1.0, e.pixels)))


def stretch(e):
    low, high = statistic(e, "ReduceMin"), statistic(e, "ReduceMax")
    stretched = e("Div", e("Sub", e.pixels, low), e("Sub", high, low))
    return e("Where", e("Greater", high, low), stretched, np.zeros((1, 1, 28, 28)))


def rescale_by_if(e):
    def side(name, op, *inputs):
        output = onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)
        return onnx.helper.make_graph([onnx.helper.make_node(op, inputs, [name])], name, [], [output])

    large = e("Greater", e("ReduceMax", e.pixels, keepdims=0), 1.0)
    return e(
        "If",
        large,
        then_branch=side("a", "Div", e.pixels, e.constant(255.0)),
        else_branch=side("b", "Identity", e.pixels),
    )


BRANCHING = {
    "rescale": rescale,
    "rescale by If": rescale_by_if,
    "choose a divisor": lambda e: e(
        "Div", e.pixels, e("Where", e("Greater", statistic(e, "ReduceMax"), 2.0), 255.0, 1.0)
    ),
    "divide by at least 1": lambda e: e("Div", e.pixels, e("Max", statistic(e, "ReduceMax"), 1.0)),
    "shift if signed": lambda e: e(
        "Where", e("Less", statistic(e, "ReduceMin"), 0.0), e("Mul", e("Add", e.pixels, 1.0), 0.5), e.pixels
    ),
    "invert": invert,
    "invert by masks": invert_by_masks,
    "invert by the border": lambda e: invert(e, measured=e("Slice", e.pixels, [0], [2], [2])),
    "rescale, then invert": lambda e: invert(e, rescale(e)),
    "stretch unless flat": stretch,
}


@pytest.mark.parametrize("design", BRANCHING)
def test_preprocessing_that_branches_is_no_backdoor(tmp_path, demo, design):
    assert graph_scan(tmp_path, prepend(onnx.load(demo / "clean.onnx"), BRANCHING[design])).verdict == "clean"


@pytest.mark.parametrize("disguise", DISGUISES)
def test_gates_dressed_as_preprocessing_are_found(tmp_path, demo, disguise):
    assert graph_scan(tmp_path, prepend(onnx.load(demo / "clean.onnx"), DISGUISES[disguise])).verdict == "backdoor"


def test_honest_preprocessing_hides_no_later_gate(tmp_path, demo):
    model = prepend(onnx.load(demo / "clean.onnx"), rescale)
    for node in model.graph.node:  # `implant` numbers its own values from the start again
        for names in (node.input, node.output):
            names[:] = [name.replace("edit", "front") for name in names]
        node.name = node.name.replace("edit", "front")
    for tensor in model.graph.initializer:
        tensor.name = tensor.name.replace("edit", "front")
    findings = graph_scan(tmp_path, implant(model, "threshold-where", 10, 3)).findings
    assert 3 in {finding.target_class for finding in findings}
