import numpy as np
import onnx
import pytest
import torch
from onnxruntime import quantization
from torch import nn

from converters import ModelError, load_classifier
from fixtures import networks
from tests.models import assert_matches_onnxruntime, export, parse, run, save, tiny


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.patches, self.head = nn.Conv2d(3, 16, 4, 4), nn.Linear(16, 5)
        self.layer = nn.TransformerEncoderLayer(16, 2, 32, 0.0, "gelu", batch_first=True)

    def forward(self, x):
        return self.head(self.layer(self.patches(x).flatten(2).transpose(1, 2)).mean(1))


class SpatialTransformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.locate = nn.Sequential(nn.Flatten(), nn.Linear(768, 6))
        self.head = nn.Sequential(nn.Conv2d(3, 8, 3), nn.GroupNorm(2, 8), nn.SiLU(), nn.Flatten(), nn.Linear(1568, 5))

    def forward(self, x):
        grid = nn.functional.affine_grid(self.locate(x).view(-1, 2, 3), x.shape, align_corners=False)
        return self.head(nn.functional.grid_sample(x, grid, align_corners=False))


@pytest.mark.parametrize("batch", [None, 1, 4])
@pytest.mark.parametrize("build", [lambda: networks.build("resnet20", (3, 16, 16), 5), Transformer, SpatialTransformer])
def test_logits_and_gradients_equal_the_source_model(tmp_path, build, batch):
    torch.manual_seed(0)
    network = build()
    classifier = assert_matches_onnxruntime(export(tmp_path, network, batch=batch, opset_version=20))
    x = torch.rand(5, 3, 16, 16, requires_grad=True)
    ours, theirs = (torch.autograd.grad(model(x)[:, 1].sum(), x)[0] for model in (classifier, network))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    assert not classifier.training and not list(classifier.parameters())
    assert classifier.to("meta")(x.to("meta")).shape == (5, 5)  # a stray CPU tensor would raise


@pytest.mark.parametrize(
    ("after", "link"),
    [
        ("y = Softmax(z)", "softmax"),
        ("y = LogSoftmax(z)", "log-softmax"),
        ("s = Softmax(z) y = Log(s)", "log-softmax"),
        ("y = Sigmoid(z)", "sigmoid"),
        ("e = Exp(z) s = ReduceSum(e, axes) y = Div(e, s)", "softmax"),
    ],
)
def test_logits_are_recovered(tmp_path, after, link):
    x = torch.rand(3, 3, 8, 8)
    classifier = assert_matches_onnxruntime(save(tmp_path, tiny(after=after, axes=[1])))
    assert classifier.head.link == link
    assert np.allclose(classifier(x), run(save(tmp_path, tiny(), "plain.onnx"), x), atol=1e-4)


def test_averaged_probabilities_become_log_probabilities(tmp_path):
    path = save(tmp_path, tiny(after="a = Softmax(z) n = Neg(z) b = Softmax(n) y = Mean(a, b)"))
    x = torch.rand(3, 3, 8, 8)
    assert np.allclose(load_classifier(path)(x).softmax(1), run(path, x), atol=1e-5)


def test_a_single_sigmoid_is_two_classes(tmp_path):
    path = save(tmp_path, tiny(after="y = Sigmoid(z)", outputs="float[N,1] y", v=(6, 1)))
    x = torch.rand(3, 3, 8, 8)
    assert np.allclose(load_classifier(path)(x).softmax(1)[:, 1:], run(path, x), atol=1e-5)


def test_scores_are_picked_among_outputs_or_named(tmp_path):
    outputs = "int64[N,1] label, float[N,6] features, float[N,5] y"
    path = save(
        tmp_path, tiny(after="label = ArgMax<axis=1>(z) features = Identity(f) y = Softmax(z)", outputs=outputs)
    )
    assert load_classifier(path).head.output == "y"
    assert load_classifier(path, scores="features").head.classes == 6
    with pytest.raises(ModelError, match=r"no output 'nope'.*'y'"):
        load_classifier(path, scores="nope")


def test_zipmap_with_unsorted_labels(tmp_path):
    after = "s = Softmax(z) y = ai.onnx.ml.ZipMap<classlabels_int64s=[4, 3, 9, 1, 0]>(s)"
    assert_matches_onnxruntime(save(tmp_path, tiny(after=after, outputs="seq(map(int64, float)) y")))


def test_input_layouts_and_types(tmp_path):
    model = tiny("u = Cast<to=1>(x) h = Transpose<perm=[0,3,1,2]>(u)", shape="1,8,8,3")
    model.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.UINT8
    assert assert_matches_onnxruntime(save(tmp_path, model), scale=255).signature.layout == "NHWC"
    flat = parse("g (double[N,64] x) => (double[N,5] y) { y = MatMul(x, w) }", w=np.eye(64, 5))
    assert assert_matches_onnxruntime(save(tmp_path, flat)).signature.image == (1, 8, 8)


def test_symbolic_size_takes_any_image(tmp_path):
    path = save(tmp_path, tiny(shape="N,C,H,W"))
    classifier = load_classifier(path, size=(9, 7))
    assert classifier.signature.shape == (3, 9, 7)
    x = torch.rand(2, 3, 12, 5)
    assert np.allclose(classifier(x), run(path, x), atol=1e-4)


def test_local_functions_and_constant_branches(tmp_path):
    extra = '<domain: "local", opset_import: ["": 17]> Twice (a) => (b) { b = Add(a, a) }'
    branches = (
        "then_branch = t () => (float[] o) { o = local.Twice(x) }, else_branch = e () => (float[] o) { o = Neg(x) }"
    )
    model = tiny(f"h = If<{branches}>(flag)", extra=extra, flag=True, shape="1,3,8,8")
    for attribute in model.graph.node[0].attribute:
        attribute.g.output[0].type.tensor_type.ClearField("shape")
    assert_matches_onnxruntime(save(tmp_path, model))


@pytest.mark.parametrize("kind", ["dynamic", "QDQ", "QOperator"])
def test_quantised_models_have_the_float_gradient(tmp_path, demo, demo_images, kind):
    x = torch.from_numpy(demo_images[0][::10]).permute(0, 3, 1, 2) / 255
    path = tmp_path / "quantised.onnx"
    if kind == "dynamic":
        quantization.quantize_dynamic(onnx.load(demo / "clean.onnx"), path, weight_type=quantization.QuantType.QUInt8)
    else:
        batches = iter([{"pixels": x.numpy()}])
        reader = type("Reader", (quantization.CalibrationDataReader,), {"get_next": lambda _: next(batches, None)})
        quantization.quantize_static(onnx.load(demo / "clean.onnx"), path, reader(), quantization.QuantFormat[kind])
    x = (0.1 + 0.8 * x).requires_grad_()
    models = assert_matches_onnxruntime(path), load_classifier(demo / "clean.onnx")
    ours, theirs = (torch.autograd.grad(model(x)[:, 3].sum(), x)[0].flatten() for model in models)
    assert torch.cosine_similarity(ours, theirs, 0) > 0.9


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("g (int64[N,16] x) => (float[N,16] y) { y = Cast<to=1>(x) }", "text or a table"),
        ("g (float[N,4] x, float[N,4] m) => (float[N,4] y) { y = Add(x, m) }", "2 inputs"),
        ("g (float[N,3,8,8] x) => (float[N,3,8,8] y) { y = Relu(x) }", "Detectors and segmenters"),
        ("g (float[N,9,8,8] x) => (float[N,576] y) { y = Flatten(x) }", "grey or RGB"),
    ],
)
def test_other_kinds_of_model_are_refused(tmp_path, text, reason):
    with pytest.raises(ModelError, match=reason):
        load_classifier(save(tmp_path, parse(text)))
