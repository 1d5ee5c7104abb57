"""Open a model file, and say what it is when it is not ONNX. Nothing is ever unpickled."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from converters import external, limits, paths
from converters.errors import ChangedError, ModelError
from converters.other_formats import ARCHIVE, OTHER_FORMATS, is_archive

if TYPE_CHECKING:
    from onnxruntime import SessionOptions

_PROTOBUF_BYTES = 2 << 30


@dataclass(frozen=True)
class Digests:
    whole: str  # of the file, followed by its external data files in order of name
    by_name: dict[str, str]  # of each of these files


@dataclass(frozen=True)
class ModelFile:
    """A file that has been read and parsed, so that nothing needs to do either again."""

    named: Path  # as it was given, made absolute
    path: Path  # in its real folder, so that a link that is redirected for a while cannot bring other weights
    proto: onnx.ModelProto
    data: dict[str, Path]  # its external data files, by their stated names
    _hash: "hashlib._Hash"  # of the file alone
    _stamps: dict[Path, paths.Stamp]  # from before anything was read

    @cached_property
    def digests(self) -> Digests:
        return self._digests(self._hash)

    @property
    def sha256(self) -> str:
        return self.digests.whole

    def check_in_place(self) -> None:
        """A quick check that each path still leads to the file that was opened, and that nothing wrote to it."""
        for path, before in self._stamps.items():
            if paths.stamp(path) != before:
                raise ChangedError(path.name)

    def check_unchanged(self) -> None:
        """Also hash the files again: a file system's clock can be too coarse to show a write."""
        self.check_in_place()
        again = self._digests(hashlib.sha256(_read(self.path)))
        for name, before in self.digests.by_name.items():
            if again.by_name[name] != before:
                raise ChangedError(name)

    @contextmanager
    def for_onnxruntime(self, options: "SessionOptions") -> Iterator[bytes]:
        """The model to make a session of, with these options, inside the block.

        Given a path, onnxruntime would read whatever is there by now. It also refuses paths that are not UTF-8,
        and some links of the Hugging Face cache.
        """
        buffers = {name: np.memmap(file, np.uint8, "c") for name, file in self.data.items() if file.stat().st_size}
        if self.data:
            sizes = [len(buffer) for buffer in buffers.values()]
            options.add_external_initializers_from_files_in_memory(list(buffers), list(buffers.values()), sizes)
            # For tensors that it will not take from memory. It would look for them in the current folder.
            folder: Any = os.fsencode(self.path.parent)
            options.add_session_config_entry("session.model_external_initializers_file_folder_path", folder)
        self.check_in_place()
        yield self.proto.SerializeToString()

    def _digests(self, own: "hashlib._Hash") -> Digests:
        whole, by_name = own.copy(), {self.path.name: own.hexdigest()}
        for name, path in self.data.items():
            one = hashlib.sha256()
            try:
                with path.open("rb") as file:
                    while block := file.read(1 << 20):
                        whole.update(block)
                        one.update(block)
            except OSError as error:
                raise ModelError(f"cannot read external data {name!r}: {error.strerror}. Check that file.") from error
            by_name[name] = one.hexdigest()
        self.check_in_place()
        return Digests(whole.hexdigest(), by_name)


def open_model(path: Path) -> ModelFile:
    """Parse the file and check where its external data is, leaving that unread."""
    named = path.absolute()
    stamps = {named: paths.stamp(named)}
    with suppress(OSError, RuntimeError):  # reading says what is wrong with the path
        path = named.parent.resolve(strict=True) / named.name
    content = _read(path)
    proto = _parse(path, content)
    data = external.data_files(proto, path)
    for name in data:
        stated = path.parent / paths.native(name)
        stamps.setdefault(stated, paths.stamp(stated))
    return ModelFile(named, path, proto, data, hashlib.sha256(content), stamps)


def read_model(path: Path) -> onnx.ModelProto:
    """Parse a file whose external data need not exist yet."""
    return _parse(path, _read(path))


def digest(path: Path) -> str | None:
    """SHA-256 of a file that could not be opened as a model, if it can be read and is not too large for one."""
    try:
        if not path.is_file() or path.stat().st_size >= _PROTOBUF_BYTES:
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
    if is_archive(path.name) and not head.startswith(b"\x08"):
        raise ModelError(f"this is {ARCHIVE}")
    if path.suffix.lower() != ".pb" and not head.startswith(b"\x08"):  # ONNX starts with its ir_version
        _refuse_format(path.suffix.lower())
    for magic, suffix in ((b"PK\x03\x04", ".pt"), (b"\x80", ".pkl"), (b"\x89HDF", ".h5")):
        if head.startswith(magic):
            _refuse_format(suffix)


def _refuse_format(suffix: str) -> None:
    if suffix in OTHER_FORMATS:
        raise ModelError(f"this is {OTHER_FORMATS[suffix]}")


def precision(model: onnx.ModelProto) -> str:
    """The coarsest arithmetic in the model: "quantised", "half" or "full"."""
    types = {tensor.data_type for tensor in external.tensors(model)}
    if any("Quantize" in str(node.op_type) or "QLinear" in str(node.op_type) for node in model.graph.node):
        return "quantised"
    return "half" if types & {onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16} else "full"
