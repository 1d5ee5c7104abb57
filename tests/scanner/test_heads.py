"""Every output counts."""

from dataclasses import replace

import numpy as np
import pytest
from onnx import TensorProto, helper

import scanner
from converters import load_classifier
from scanner import pipeline
from scanner.reporting import heads
from scanner.subject.inspection import describe
from tests.assembly import IMAGES, Assembly, last_layer, prepared
from tests.models import assert_matches_onnxruntime, parse, save, tiny
from tests.reports import ASSURED, WEAK

CHEAP = {"detectors": ["graph", "sticker", "wave", "weights"], "preprocess": "0-1"}


def scan(path, images=IMAGES, **options):
    return scanner.scan(path, images, **{**CHEAP, **options}).models[0]


def found(report):
    return {(finding.output, finding.target_class) for finding in report.findings}


@pytest.fixture
def e():
    return Assembly()


def test_each_head_is_scanned_with_a_share_of_alpha_unless_one_is_named(tmp_path, e, monkeypatch):
    alphas, judge = set(), pipeline.judge
    monkeypatch.setattr(pipeline, "judge", lambda evidence, alpha: alphas.add(alpha) or judge(evidence, alpha=alpha))
    path = e.saved(tmp_path, logits=e.logits("clean"), aux_features=e("Softmax", e.logits("backdoored")))
    report = scan(path)
    assert (report.verdict, found(report), alphas) == ("backdoor", {("aux_features", 7)}, {0.025})
    assert (
        {detector.output for detector in report.detectors} == set(report.coverage.outputs) == {"logits", "aux_features"}
    )
    narrowed = scan(path, scores="logits")
    assert (narrowed.verdict, narrowed.coverage.outputs_left_out) == ("clean", ("aux_features",))


def test_a_head_for_other_classes_labels_the_images_itself(tmp_path, e, demo):
    path = e.saved(tmp_path, coarse=e.logits("backdoored", rows=[7, 0, 1, 2, 4, 5, 8, 9]), fine=e.logits("clean"))
    report = scan(path, labels=demo / "labels.txt")
    assert found(report) == {("coarse", 0)} and report.class_names == ()
    assert any(line.startswith("Output 'coarse': The images' labels do not fit") for line in report.warnings)


def test_what_only_a_later_head_knows_is_kept():
    merged = heads._merged({"a": replace(ASSURED, class_names=("cat", "dog")), "b": replace(WEAK, foreign_images=True)})
    assert merged.class_name(merged.weaknesses[0].target_class) == "7 (sneaker)" and merged.foreign_images


def test_a_head_that_the_images_cannot_exercise_is_inconclusive(tmp_path, e):
    stuck = e("Add", e.logits("backdoored", rows=slice(5)), [500.0, 0, 0, 0, 0])
    report = scan(e.saved(tmp_path, a=e.logits("clean"), b=stuck))
    assert report.verdict == "inconclusive" and report.reason.startswith("output 'b'") and "--scores a" in report.reason


def test_a_head_that_cannot_be_converted_is_inconclusive(tmp_path, e):
    path = e.saved(tmp_path, a=e.logits("clean"), b=e("RandomUniformLike", e.logits("backdoored")))
    report = scan(path, detectors=["graph"])
    assert report.verdict == "inconclusive" and "'b' cannot be converted" in report.reason


def top_three(e, z):
    e.graph.node.append(helper.make_node("TopK", [z, e.constant([3])], ["values", "indices"]))
    return "indices"


LABELS = {
    "index": lambda e, z: e("ArgMax", z, axis=1),
    "string": lambda e, z: e("Gather", np.array(list("abcdefghij"), object), e("ArgMax", z, axis=1)),
    "confidence": lambda e, z: e("ReduceMax", e("Softmax", z), axes=[1]),
    "top-k": top_three,
}


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize(("source", "verdict"), [(None, "clean"), ("clean", "clean"), ("backdoored", "backdoor")])
def test_a_label_must_follow_from_the_scores(tmp_path, e, label, source, verdict):
    """It may come from the same logits, or from a second trace of the same network."""
    z = e.logits("clean")
    path = e.saved(
        tmp_path, label=LABELS[label](e, e.logits(source) if source else z), p=e("Softmax", e("Div", z, 2.0))
    )
    report = scan(path, None, detectors=["graph"])
    assert report.verdict == verdict and found(report) == ({("label", None)} if verdict == "backdoor" else set())


def test_the_label_of_a_head_without_scores_is_inconclusive(tmp_path, e):
    path = e.saved(tmp_path, z=e.logits("clean"), colour=e("ArgMax", e.logits("backdoored", rows=slice(3)), axis=1))
    report = scan(path, None, detectors=["graph"])
    assert report.verdict == "inconclusive" and "'colour' is a label whose scores are no output" in report.reason
    assert scan(path, None, detectors=["graph"], scores="z").verdict == "clean"


def test_a_cut_off_on_a_second_heads_confidence_is_no_gate(tmp_path, e):
    p = e("Softmax", e.logits("backdoored"))
    label = e("Where", e("Less", e("ReduceMax", p, axes=[1]), 0.5), [-1], e("ArgMax", p, axis=1))
    assert scan(e.saved(tmp_path, a=e.logits("clean"), b=p, label=label), None, detectors=["graph"]).verdict == "clean"


def test_features_and_other_forms_of_the_scores_are_no_heads(tmp_path, e):
    features = e.features("clean")
    z = e.dense(features, *last_layer("clean"))
    unit = e("LpNormalization", features)
    path = e.saved(tmp_path, a=features, b=unit, c=z, d=e("Softmax", z), box=e.dense(features, np.ones((4, 1024)), [0]))
    roles = load_classifier(path).roles
    assert [head.output for head in roles.heads] == ["c"]
    assert (roles.followers, roles.others) == ({"d": "c"}, ("a", "b", "box"))
    assert "'d': follows from 'c'" in dict(describe(path))["Also"]


def test_narrow_features_are_known_by_the_layer_that_reads_them(tmp_path):
    model = tiny(after="a = Identity(f) b = Identity(z)", outputs="float[N,6] a, float[N,5] b")
    assert [head.output for head in load_classifier(save(tmp_path, model)).roles.heads] == ["b"]


def test_an_embedding_beside_the_scores_is_named_and_not_searched(tmp_path, e):
    features = e.features("clean")
    projected = e.dense(features, np.random.default_rng(0).normal(size=(128, 1024)), [0])
    report = scan(e.saved(tmp_path, a=projected, b=e.dense(features, *last_layer("clean"))))
    assert (report.verdict, report.coverage.outputs, report.coverage.outputs_left_out) == ("clean", ("b",), ("a",))


@pytest.mark.parametrize("own_layers", [False, True])
def test_one_output_for_each_class_is_one_head(tmp_path, e, own_layers):
    features, (weights, bias) = e.features("backdoored"), last_layer("backdoored")
    p = e("Softmax", e.dense(features, weights, bias))

    def column(k):
        return e("Sigmoid", e.dense(features, weights[[k]], bias[[k]])) if own_layers else e("Gather", p, k, axis=1)

    path = e.saved(tmp_path, **{f"is_{k + 1}": column(k) for k in sorted(range(10), key=lambda k: str(k + 1))})
    assert assert_matches_onnxruntime(path).head.parts == tuple(f"is_{k + 1}" for k in range(10))
    report = scan(path)
    assert found(report) == {(None, 7)} and report.coverage.outputs == ("is_1..is_10",)


@pytest.mark.parametrize("kind", [TensorProto.FLOAT, TensorProto.INT64, TensorProto.BOOL, TensorProto.STRING])
def test_an_input_that_nothing_reads_is_ignored(tmp_path, kind):
    model = tiny()
    model.graph.input.insert(0, helper.make_tensor_value_info("unused", kind, ["N", 4]))
    assert assert_matches_onnxruntime(save(tmp_path, model)).signature.name == "x"


def ending(tmp_path, end, width, channels=64, kernel=1):
    text = f"g (float[N,1,28,28] x) => (float[N,K] y) {{ a = Conv(x, u) b = Relu(a) {end} }}"
    weights = {"u": (channels, 1, 3, 3), "w": (width, channels, kernel, kernel), "v": (channels, width)}
    return save(tmp_path, parse(text, **weights))


POOLED = "c = Conv(b, w) r = Relu(c) p = GlobalAveragePool(r) y = Flatten(p)"
DENSE = "p = GlobalAveragePool(b) f = Flatten(p) z = MatMul(f, v) "


@pytest.mark.parametrize("images", [None, IMAGES])
@pytest.mark.parametrize(
    ("end", "width"), [(POOLED, 96), (DENSE + "y = Relu(z)", 64), (DENSE + "y = LpNormalization(z)", 128)]
)
def test_an_embedding_model_is_refused(tmp_path, end, width, images):
    report = scan(ending(tmp_path, end, width, channels=4), images, detectors=())
    assert report.verdict == "error" and f"embedding model: the {width} numbers" in report.reason


def test_a_projection_that_may_be_either_is_in_doubt_until_it_is_named(tmp_path):
    path = ending(tmp_path, DENSE + "y = Identity(z)", 512, channels=4)
    assert "may be an embedding" in prepared(path, None).doubt and prepared(path, None, scores="y").doubt is None


@pytest.mark.parametrize(
    ("end", "width"),
    [
        (POOLED, 1000),
        (POOLED, 10),
        (DENSE + "y = Relu(z)", 10),
        (DENSE + "y = Softmax(z)", 256),
        (DENSE + "y = Identity(z)", 100),
    ],
)
def test_classifiers_are_not_taken_for_embeddings(tmp_path, end, width):
    assert not load_classifier(ending(tmp_path, end, width)).roles.embeddings


def test_labels_that_fit_overrule_the_looks_of_an_embedding(tmp_path, e):
    weights, bias = (np.concatenate([part, 0 * part[:1].repeat(54, 0)]) for part in last_layer("clean"))
    path = e.saved(tmp_path, y=e("Relu", e.dense(e.features("clean"), weights, bias)))
    assert load_classifier(path).roles.embeddings["y"].sure and prepared(path).failure is None
