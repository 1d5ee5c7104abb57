"""A model, images or class names that are Python objects. They are saved, so that they are scanned like any file."""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import EncodeError

from converters import external
from converters.errors import first_line
from scanner.errors import InputError
from scanner.inputs.listing import list_images
from scanner.report import ModelReport


class Staging(ExitStack):
    """Gives a path for each argument of `scan`. What it saved is deleted on leaving."""

    def __init__(self) -> None:
        super().__init__()
        self._names: dict[str, str] = {}  # what the report says in place of each temporary path

    def model(self, model: object) -> str:
        return self._path(model, "model.onnx", "<ModelProto>", _save_model)

    def baselines(self, models: object) -> list[str]:
        """One, or a list of them."""
        each = models if isinstance(models, tuple | list) else [] if models is None else [models]
        return [
            self._path(model, f"baseline{number}.onnx", f"<ModelProto {number}>", _save_model)
            for number, model in enumerate(each, 1)
        ]

    def images(self, images: object) -> str | None:
        return None if images is None else self._path(images, "images.npz", "<arrays>", _save_images)

    def labels(self, labels: object) -> str | None:
        return None if labels is None else self._path(labels, "labels.json", "<class names>", _save_labels)

    def without_temporary_paths(self, report: ModelReport) -> ModelReport:
        return replace(
            report,
            path=self._shown(report.path),
            reason=report.reason and self._shown(report.reason),
            warnings=tuple(map(self._shown, report.warnings)),
            images=report.images and replace(report.images, path=self._shown(report.images.path)),
            settings={key: self._setting(value) for key, value in report.settings.items()},
        )

    @cached_property
    def _folder(self) -> Path:
        return Path(self.enter_context(TemporaryDirectory(prefix="lred-", ignore_cleanup_errors=True)))

    def _path(self, value: object, file: str, name: str, save: Callable[[Any, Path], None]) -> str:
        if isinstance(value, str | os.PathLike):
            return os.fsdecode(value)
        path = self._folder / file
        self._names[str(path)] = name
        try:
            save(value, path)
        except InputError as error:
            raise InputError(self._shown(str(error))) from None
        return str(path)

    def _setting(self, value: object) -> object:
        if isinstance(value, list):
            return [self._setting(each) for each in value]
        return self._shown(value) if isinstance(value, str) else value

    def _shown(self, text: str) -> str:
        for path, name in self._names.items():
            text = text.replace(path, name)
        return text


def _save_model(model: object, path: Path) -> None:
    if not isinstance(model, onnx.ModelProto):
        raise InputError(f"model must be a path or an onnx.ModelProto, not {type(model).__name__}. Export it to ONNX.")
    if any(tensor.data_location == onnx.TensorProto.EXTERNAL for tensor in external.tensors(model)):
        raise InputError("the model's weights are in other files. Give its path, or load it with its external data.")
    try:
        path.write_bytes(model.SerializeToString())
    except (EncodeError, ValueError) as error:
        raise InputError("the model is over 2 GB. Save it with external data, and give its path.") from error


def _save_images(images: Any, path: Path) -> None:
    is_pair = isinstance(images, tuple | list) and len(images) == 2
    if not is_pair and not hasattr(images, "__array__"):
        raise InputError(f"images must be a path, an (x, y) pair or an array, not {type(images).__name__}.")
    x, y = images if is_pair else (images, None)
    if y is None:
        np.savez(path, x=_array("x", x))
    else:
        np.savez(path, x=_array("x", x), y=_array("y", y))
    list_images(path)  # raises if the shapes do not fit


def _array(name: str, values: Any) -> np.ndarray:
    try:
        array = _as_numpy(values)
        if array.dtype.hasobject:  # as from pandas
            array = _as_numpy(array.tolist())
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not one array ({first_line(error)}). Give its items one shape.") from error
    if array.dtype.hasobject:
        raise InputError(f"{name} must be an array or a tensor of numbers, or of class names.")
    return array


def _as_numpy(values: Any) -> np.ndarray:
    if isinstance(values, tuple | list):
        return np.array([_as_numpy(each) for each in values])
    if hasattr(values, "detach"):  # a torch tensor, perhaps on a GPU or of a type that NumPy lacks
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() else values
    return np.asarray(values)


def _save_labels(labels: object, path: Path) -> None:
    in_order = isinstance(labels, Iterable) and not isinstance(labels, Mapping | Set)
    names = list(labels) if in_order else []  # type: ignore[call-overload]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("labels must be a path, or a list of class names in the model's order.")
    path.write_text(json.dumps({"labels": names}))
