"""Models that are put together from the demo's two networks."""

from functools import cache
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from converters.files import open_model
from fixtures.graph_backdoors import Editor
from scanner.report import ModelReport
from scanner.runtime.clock import Clock
from scanner.settings import Settings
from scanner.subject.preparation import prepare
from scanner.subject.sources import gather
from tests.conftest import DEMO
from tests.models import save

IMAGES = DEMO / "images.npz"


@cache
def _demo(name):
    return onnx.load(DEMO / f"{name}.onnx")


def last_layer(name):
    """Its weights, (classes, features), and its bias."""
    graph = _demo(name).graph
    stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    return [stored[name] for name in graph.node[-1].input[1:]]


class Assembly(Editor):
    def __init__(self):
        pixels = helper.make_tensor_value_info("pixels", TensorProto.FLOAT, ["N", 1, 28, 28])
        graph = helper.make_graph([], "assembly", [pixels], [])
        self.model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
        super().__init__(self.model, 1, 0)

    def features(self, name, x="pixels"):
        source, prefix = _demo(name).graph, f"{name}{len(self.graph.node)}/"

        def renamed(value):
            return x if value == "pixels" else prefix + value

        for tensor in source.initializer:
            self.graph.initializer.append(numpy_helper.from_array(numpy_helper.to_array(tensor), renamed(tensor.name)))
        for node in source.node[:-1]:
            self.graph.node.append(node)
            copy = self.graph.node[-1]
            copy.name = prefix + node.name
            copy.input[:], copy.output[:] = map(renamed, node.input), map(renamed, node.output)
        return renamed(source.node[-1].input[0])

    def dense(self, features, weights, bias):
        return self("Gemm", features, np.float32(weights), np.float32(bias), transB=1)

    def logits(self, name, x="pixels", rows=slice(None), scale=1):
        weights, bias = last_layer(name)
        return self.dense(self.features(name, x), scale * weights[rows], scale * bias[rows])

    def flipped(self, x="pixels"):
        return self("Slice", x, [-1], [-100], [3], [-1])

    def saved(self, folder, **outputs):
        for name, value in outputs.items():
            self.graph.node.append(helper.make_node("Identity", [value], [name]))
            self.graph.output.append(helper.make_empty_tensor_value_info(name))
        return save(folder, self.model)


def prepared(path, images=IMAGES, **options):
    settings = Settings(images=images and str(images), **options)
    sources = gather(open_model(Path(path)), settings)
    return prepare(ModelReport(str(path), None, "error"), sources, settings, Clock(), 0, lambda *_: 0)
