"""Small ONNX models for tests."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import torch
from onnx import numpy_helper

from converters import load_classifier
from converters.reference import Reference
from fixtures.graph_backdoors import Editor


def parse(text, opset=17, **weights):
    """A model from ONNX's text syntax. A weight is an array, or the shape of a random one."""
    header = f'<ir_version: 9, opset_import: ["": {opset}, "com.microsoft": 1, "ai.onnx.ml": 1, "local": 1]>'
    model = onnx.parser.parse_model(header + text)
    rng = np.random.default_rng(0)
    for name, value in weights.items():
        array = rng.normal(size=value).astype(np.float32) if isinstance(value, tuple) else np.asarray(value)
        model.graph.initializer.append(numpy_helper.from_array(array, name))
    return model


def save(folder, model, name="model.onnx"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(model.SerializeToString())
    return path


def tiny(
    before="h = Identity(x)", after="y = Identity(z)", shape="N,3,8,8", outputs="float[N,5] y", extra="", **weights
):
    """x -> before -> h -> a small CNN -> z -> after -> y."""
    body = "c = Conv(h, w) r = Relu(c) p = GlobalAveragePool(r) f = Flatten(p) z = Gemm(f, v)"
    text = f"g (float[{shape}] x) => ({outputs}) {{ {before} {body} {after} }} {extra}"
    return parse(text, **{"w": (6, 3, 3, 3), "v": (6, 5), **weights})


def with_front(path, build):
    """The model at path, with `build(editor, pixels)` put before its input."""
    model = onnx.load(path)
    original = list(model.graph.node)
    del model.graph.node[:]
    front = build(Editor(model, 1, 0), "pixels")
    for node in original:
        node.input[:] = [front if name == "pixels" else name for name in node.input]
    model.graph.node.extend(original)
    return model


def export(folder, network, shape=(3, 16, 16), batch=None, **options):
    path = folder / "exported.onnx"
    axes = {} if batch else {"x": {0: "N"}}
    example = (torch.zeros(batch or 1, *shape),)
    torch.onnx.export(network.eval(), example, path, dynamo=False, input_names=["x"], dynamic_axes=axes, **options)
    return path


def assert_matches_onnxruntime(path, scale=1):
    classifier = load_classifier(path)
    for batch in (1, 5):
        x = torch.rand(batch, *classifier.signature.shape, generator=torch.Generator().manual_seed(batch))
        x = (x * scale).round() if scale > 1 else x
        logits = classifier(x)
        assert logits.shape == (batch, classifier.head.classes)
        assert Reference(classifier).parity(x, logits).ok
    return classifier


def run(path, x):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {session.get_inputs()[0].name: np.asarray(x)})[0]
