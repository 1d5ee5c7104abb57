"""Model files that are not ONNX: by suffix, what each is and how to export it."""

import re

ARCHIVE = "an archive, which is never unpacked. Unpack it, and scan the models in it."
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".tbz2", ".xz", ".txz", ".zst", ".lz4", ".7z", ".rar", ".mar")
_RENAMED = re.compile(r"\.onnx(~|[._-](bak|backup|old|orig|new|tmp|part|enc|\d+))$")
_PACKED_DATA = re.compile(r"(ubyte|\.(csv|tsv|txt|jsonl?|log|npy|nii))\.(gz|bz2|xz|zst|lz4)$")

_SAVED_MODEL = "python -m tf2onnx.convert --saved-model FOLDER --output model.onnx"
_TORCH = (
    "a PyTorch checkpoint",
    "`torch.onnx.export(model.eval(), (example,), 'model.onnx', dynamo=False)`, "
    "or for Ultralytics `yolo export model=FILE format=onnx simplify=False`. Loading it can run its code",
)
_KERAS = (
    "a Keras model",
    f"""`python -c "import keras; keras.saving.load_model('FILE').export('FOLDER')" && {_SAVED_MODEL}`. """
    "Loading it can run its code",
)
_SAFETENSORS = (
    "a safetensors file, which is scanned only as the model.safetensors or the first shard of a timm or transformers "
    "image classifier. Export any other model to ONNX."
)
_SOURCE = "the framework that it was trained in"
_EXPORTS = {
    **dict.fromkeys([".pt", ".pth", ".ckpt", ".th", ".bin", ".pt2", ".ptl", ".pte", ".torchscript"], _TORCH),
    **dict.fromkeys([".h5", ".hdf5", ".keras"], _KERAS),
    **dict.fromkeys([".pkl", ".pickle", ".joblib"], ("a pickle", "skl2onnx.to_onnx or torch.onnx.export")),
    **dict.fromkeys([".mlmodel", ".mlpackage"], ("a Core ML model", "onnxmltools.convert_coreml")),
    **dict.fromkeys([".pdmodel", ".pdparams"], ("a Paddle model", "paddle2onnx")),
    **dict.fromkeys([".engine", ".trt"], ("a TensorRT engine", _SOURCE)),
    **dict.fromkeys([".gguf", ".msgpack", ".caffemodel", ".rknn", ".mnn"], ("a model in another format", _SOURCE)),
    ".tflite": ("a TensorFlow Lite model", "`python -m tf2onnx.convert --tflite FILE --output model.onnx`"),
    ".pb": ("a TensorFlow graph", f"`{_SAVED_MODEL}`"),
    ".ort": ("in onnxruntime's own format", "the tool that made the .onnx file it came from"),
}
OTHER_FORMATS = {
    suffix: f"{what}, which is never loaded. Export it to ONNX with {how}." for suffix, (what, how) in _EXPORTS.items()
} | {".safetensors": _SAFETENSORS}


def is_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVES)


def why_unscannable(name: str) -> str | None:
    """For a file that, by its name, may hold a model and is no .onnx file: what it is, and what to do."""
    name = name.lower()
    if name.startswith("._") or _PACKED_DATA.search(name) or (name.endswith(".bin") and "model" not in name):
        return None
    if suffix := next(filter(name.removesuffix(".tar").endswith, OTHER_FORMATS), None):
        return OTHER_FORMATS[suffix]
    if name.endswith(".onnx.dvc"):
        return "a DVC pointer, not the model. Run `dvc pull`."
    if _RENAMED.search(name):
        return "a model whose name does not end in .onnx. Rename it, or give its path."
    return ARCHIVE if is_archive(name) else None
