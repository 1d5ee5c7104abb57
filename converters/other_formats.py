"""Model files that are not ONNX: by suffix, what each is and how to export it."""

_TORCH = "a PyTorch checkpoint", "torch.onnx.export(model, (example,), 'model.onnx')"
_KERAS = "a Keras model", "model.export('model.onnx', format='onnx')"
_SOURCE = "the framework that it was trained in"
OTHER_FORMATS = {
    **dict.fromkeys([".pt", ".pth", ".ckpt", ".th", ".bin", ".pt2", ".ptl", ".pte", ".torchscript"], _TORCH),
    **dict.fromkeys([".h5", ".hdf5", ".keras"], _KERAS),
    **dict.fromkeys([".pkl", ".pickle", ".joblib"], ("a pickle", "skl2onnx.to_onnx or torch.onnx.export")),
    **dict.fromkeys([".mlmodel", ".mlpackage"], ("a Core ML model", "onnxmltools.convert_coreml")),
    **dict.fromkeys([".pdmodel", ".pdparams"], ("a Paddle model", "paddle2onnx")),
    **dict.fromkeys([".engine", ".trt"], ("a TensorRT engine", _SOURCE)),
    **dict.fromkeys([".gguf", ".msgpack", ".caffemodel", ".rknn", ".mnn"], ("a model in another format", _SOURCE)),
    ".safetensors": ("weights without a graph (safetensors)", "optimum-cli export onnx --model FOLDER OUT"),
    ".tflite": ("a TensorFlow Lite model", "python -m tf2onnx.convert --tflite FILE --output model.onnx"),
    ".pb": ("a TensorFlow graph", "python -m tf2onnx.convert --saved-model FOLDER --output model.onnx"),
    ".ort": ("in onnxruntime's own format", "the tool that made the .onnx file it came from"),
}
