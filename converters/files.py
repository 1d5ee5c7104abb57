"""Open a model file, and say what it is when it is not ONNX. Nothing is ever unpickled."""

import hashlib
import stat
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError

from converters import external, limits
from converters.errors import ModelError
from converters.other_formats import OTHER_FORMATS

_PROTOBUF_BYTES = 2 << 30


@dataclass(frozen=True)
class ModelFile:
    """A file that has been read and parsed, so that nothing needs to do either again."""

    path: Path
    proto: onnx.ModelProto
    data: dict[str, Path]  # its external data files, by their stated names
    _hash: "hashlib._Hash"  # of the file alone

    @cached_property
    def sha256(self) -> str:
        """Of the file, followed by its external data files in order of name."""
        sha = self._hash.copy()
        for name in self.data.values():
            with name.open("rb") as file:
                while block := file.read(1 << 20):
                    sha.update(block)
        return sha.hexdigest()


def open_model(path: Path) -> ModelFile:
    """Parse the file and check where its external data is, leaving that unread."""
    content = _read(path)
    proto = _parse(path, content)
    return ModelFile(path, proto, external.data_files(proto, path), hashlib.sha256(content))


def read_model(path: Path) -> onnx.ModelProto:
    """Parse a file whose external data need not exist yet."""
    return _parse(path, _read(path))


def digest(path: Path) -> str | None:
    """SHA-256 of a file that could not be opened as a model, if it can be read at all."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _read(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ModelError("this is not a regular file. Give the path of an .onnx file.")
        with path.open("rb") as file:
            _refuse_by_header(path, file.read(256))
            if status.st_size >= _PROTOBUF_BYTES:
                raise ModelError("an .onnx file cannot exceed 2 GB. Export it again with external data.")
            file.seek(0)
            return file.read()
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror}. Check the path and its permissions.") from error


def _parse(path: Path, content: bytes) -> onnx.ModelProto:
    try:
        model = onnx.ModelProto.FromString(content)
    except DecodeError:
        model = onnx.ModelProto()
    if not model.graph.output or not model.opset_import:
        _refuse_format(path.suffix.lower())
        raise ModelError("the file is truncated, damaged or not ONNX. Download or export it again.")
    limits.check("the number of nodes", len(model.graph.node), limits.NODES)  # before anything walks them
    return model


def _refuse_by_header(path: Path, head: bytes) -> None:
    if not head:
        raise ModelError("the file is empty. Download or export it again.")
    if head.startswith(b"version https://git-lfs"):
        raise ModelError("this is a Git LFS pointer, not the model. Run `git lfs pull`.")
    if head.lstrip()[:9].lower().startswith((b"<!doctype", b"<html")):
        raise ModelError("this is a web page, not a model. Download the raw file.")
    if path.suffix.lower() != ".pb" and not head.startswith(b"\x08"):  # ONNX starts with its ir_version
        _refuse_format(path.suffix.lower())
    for magic, suffix in ((b"PK\x03\x04", ".pt"), (b"\x80", ".pkl"), (b"\x89HDF", ".h5")):
        if head.startswith(magic):
            _refuse_format(suffix)


def _refuse_format(suffix: str) -> None:
    if suffix in OTHER_FORMATS:
        what, how = OTHER_FORMATS[suffix]
        raise ModelError(f"this is {what}, which is never loaded. Export it to ONNX with {how}.")


def precision(model: onnx.ModelProto) -> str:
    """The coarsest arithmetic in the model: "quantised", "half" or "full"."""
    types = {tensor.data_type for tensor in external.tensors(model)}
    if any("Quantize" in str(node.op_type) or "QLinear" in str(node.op_type) for node in model.graph.node):
        return "quantised"
    return "half" if types & {onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16} else "full"
