"""Weights stored beside the model. Their paths come from the file, so each one is checked."""

import math
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np
import onnx
from google.protobuf.message import Message

from converters import limits, paths
from converters.errors import ModelError

_FIX = "Export the model again, with its data file beside it."


def tensors(message: Message) -> Iterator[onnx.TensorProto]:
    """Every tensor in a model, wherever it is: onnxruntime reads those that we have no use for, too."""
    if isinstance(message, onnx.TensorProto):
        yield message
    elif not isinstance(message, onnx.ValueInfoProto):
        for field, value in message.ListFields():
            if field.message_type is not None:
                for child in [value] if isinstance(value, Message) else value:
                    yield from tensors(child)


def locations(model: onnx.ModelProto) -> list[str]:
    """The relative paths of the model's data files, which need not exist yet."""
    return sorted({_location(tensor) for tensor in _outside(model)})


def data_files(model: onnx.ModelProto, path: Path) -> dict[str, Path]:
    """Check every reference to external data, and return the real files by their stated names, in order."""
    outside = _outside(model)
    files = {_location(tensor): _locate(tensor, path)[0] for tensor in outside}
    # Checked here, before anything is hashed. A file is hashed, and so counted, once for each of its names.
    on_disk = sum(file.stat().st_size for file in files.values())
    as_floats = sum(4 * math.prod(tensor.dims[: limits.RANK]) for tensor in outside)
    limits.check("the size of the weights in bytes", max(on_disk, as_floats), limits.STORED_BYTES)
    return dict(sorted(files.items()))


def read(tensor: onnx.TensorProto, path: Path, size: int) -> np.ndarray:
    """Map the tensor's `size` bytes, copy-on-write."""
    file, offset, length = _locate(tensor, path)
    if length < size or (length > size and "length" in _entries(tensor)):
        raise ModelError(f"tensor {tensor.name!r} needs {size} bytes, but its external data has {length}. {_FIX}")
    return np.memmap(file, np.uint8, "c", offset, (size,)) if size else np.empty(0, np.uint8)


def _entries(tensor: onnx.TensorProto) -> dict[str, str]:
    entries = {entry.key: str(entry.value) for entry in tensor.external_data}
    if len(entries) != len(tensor.external_data):
        raise ModelError(f"tensor {tensor.name!r} repeats a key of its external data. {_FIX}")
    return entries


def _outside(model: onnx.ModelProto) -> list[onnx.TensorProto]:
    return [tensor for tensor in tensors(model) if tensor.data_location == onnx.TensorProto.EXTERNAL]


def _location(tensor: onnx.TensorProto) -> str:
    location = _entries(tensor).get("location", "")
    portable = PureWindowsPath(location)  # understands both kinds of slash, and drives
    if portable.anchor:
        raise ModelError(f"external data {location!r} is an absolute path. {_FIX}")
    if ".." in portable.parts:
        raise ModelError(f"external data {location!r} leaves the model's folder. {_FIX}")
    return location


def _locate(tensor: onnx.TensorProto, path: Path) -> tuple[Path, int, int]:
    entries, location = _entries(tensor), _location(tensor)
    about = f"external data {location!r}"
    try:
        file = (path.parent / paths.native(location)).resolve(strict=True)
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"{about} is missing. Put that file beside the model.") from error
    if not file.is_relative_to(path.parent.resolve()) and not _is_hub_blob(file, path):
        raise ModelError(f"{about} is a link that leaves the model's folder. Copy the data beside the model.")
    if not file.is_file():
        raise ModelError(f"{about} is not a regular file. {_FIX}")
    size = file.stat().st_size
    try:
        offset = int(entries.get("offset", 0))
        length = int(entries.get("length", size - offset))
    except ValueError:
        offset = length = -1
    if offset < 0 or length < 0 or offset + length > size:
        raise ModelError(f"{about} has a bad offset or length for a file of {size} bytes. Download it again.")
    return file, offset, length


def _is_hub_blob(file: Path, model: Path) -> bool:
    """The Hugging Face cache links models--ORG--REPO/snapshots/REVISION/... to that repository's blobs/.

    A blob may in turn be a link into the store that all repositories share, CACHE/blobs/XX/.
    """
    for folder in model.parent.resolve().parents:
        repository = folder.parent
        if folder.name == "snapshots" and repository.name.startswith("models--"):
            return file.parent == repository / "blobs" or file.parent.parent == repository.parent / "blobs"
    return False
