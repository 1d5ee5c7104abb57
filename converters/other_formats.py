"""Model files that are not ONNX: by suffix, what each is and how to export it."""

import re

ARCHIVE = "an archive, which is never unpacked. Unpack it, and scan the models in it."
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".tbz2", ".xz", ".txz", ".zst", ".lz4", ".7z", ".rar", ".mar")
_RENAMED = re.compile(r"\.onnx(~|[._-](bak|backup|old|orig|new|tmp|part|enc|\d+))$")
_PACKED_DATA = re.compile(r"(ubyte|\.(csv|tsv|txt|jsonl?|log|npy|nii))\.(gz|bz2|xz|zst|lz4)$")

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


def described(suffix: str) -> str:
    what, how = OTHER_FORMATS[suffix]
    return f"{what}, which is never loaded. Export it to ONNX with {how}."


def is_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVES)


def why_unscannable(name: str) -> str | None:
    """For a file that, by its name, may hold a model and is no .onnx file: what it is, and what to do."""
    name = name.lower()
    if name.startswith("._") or _PACKED_DATA.search(name) or (name.endswith(".bin") and "model" not in name):
        return None
    if suffix := next(filter(name.removesuffix(".tar").endswith, OTHER_FORMATS), None):
        return described(suffix)
    if name.endswith(".onnx.dvc"):
        return "a DVC pointer, not the model. Run `dvc pull`."
    if _RENAMED.search(name):
        return "a model whose name does not end in .onnx. Rename it, or give its path."
    return ARCHIVE if is_archive(name) else None
