"""Keras and TFLite files -> ONNX, with tf2onnx. A Keras file that holds or names code of its own is refused."""

import json
import zipfile
from pathlib import Path
from typing import Any

from benchmarks.corpus.errors import BuildError
from benchmarks.corpus.manifest import Model

OPSET = 15


def export_tflite(source: Path, target: Path, model: Model) -> None:
    import tf2onnx

    tf2onnx.convert.from_tflite(str(source), opset=OPSET, output_path=str(target))


def export_keras(source: Path, target: Path, model: Model) -> None:
    import tensorflow as tf
    import tf2onnx

    config, version = read_keras_config(source)
    refuse_code(config)
    if version.startswith("3"):
        import keras
    else:
        import tf_keras as keras
    network = keras.models.load_model(str(source), compile=False)

    shape = (None, model.input_size, model.input_size, model.channels)
    signature = [tf.TensorSpec(shape, tf.float32, name="input")]
    predict = tf.function(lambda pixels: network(pixels, training=False), autograph=False)
    tf2onnx.convert.from_function(predict, input_signature=signature, opset=OPSET, output_path=str(target))
    keras.backend.clear_session()


def read_keras_config(source: Path) -> tuple[Any, str]:
    """The description of the layers, and the version of Keras that wrote it."""
    if source.suffix == ".keras" and zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            return json.loads(archive.read("config.json")), json.loads(archive.read("metadata.json"))["keras_version"]

    import h5py

    with h5py.File(source) as file:
        version = file.attrs["keras_version"]
        return json.loads(file.attrs["model_config"]), version.decode() if isinstance(version, bytes) else version


def refuse_code(config: Any) -> None:
    """Keras runs the bytecode in a Lambda layer, and imports any module that a file names."""
    if isinstance(config, dict):
        if "lambda" in str(config.get("class_name")).lower():
            raise BuildError("the file has a Lambda layer")
        module = config.get("module", "keras")
        if str(module).partition(".")[0] != "keras":
            raise BuildError(f"the file has an object from outside Keras ({module})")
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            refuse_code(part)
