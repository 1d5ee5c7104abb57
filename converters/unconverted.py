"""A classifier in onnxruntime alone, for a file that cannot be converted. Its outputs are judged by name and shape."""

from typing import Any

import numpy as np
from torch import Tensor

from converters import files, graph, signature
from converters.embeddings import SCORE_WORDS
from converters.errors import ModelError, first_line
from converters.head import Head
from converters.reference import blank, in_groups, open_on_cpu

_LAST_STEPS = 4  # among which a sigmoid makes one score a probability


class Unconverted:
    """Like a `Reference`. An output that is one label for each image needs the number of `classes`."""

    def __init__(self, file: files.ModelFile, size: tuple[int, int], scores: str | None, classes: int | None) -> None:
        checked = graph.from_proto(file.proto, file.path)
        if scores is not None and scores not in checked.outputs:
            names = ", ".join(map(repr, checked.outputs[:20]))
            raise ModelError(f"there is no output {scores!r}. Choose --scores from: {names}.")
        self._session, self._labels = open_on_cpu(file), classes
        self._blanks = {value.name: blank(value) for value in checked.unread}
        errors = []
        for self.signature in signature.candidates(checked, size):
            x = np.zeros((self.signature.batch or 1, *self.signature.shape), self.signature.dtype)
            try:
                values = dict(zip(checked.outputs, self._run(list(checked.outputs), x), strict=True))
                break
            except ModelError as error:
                errors.append(error)
        else:
            raise errors[0]
        output = scores or _likeliest({name: _as_array(value) for name, value in values.items()}, len(x))
        columns = self._rows(output, values[output], len(x)).shape[1]
        squashed = any(node.op.endswith("Sigmoid") for node in checked.behind([output])[-_LAST_STEPS:])
        self.head = Head(output, output, "probabilities" if squashed and columns == 1 else "logits", columns)

    def __call__(self, x: Tensor) -> Tensor:
        output = self.head.output
        return in_groups(self.signature, x, lambda part: self._rows(output, self._run([output], part)[0], len(part)))

    def _run(self, outputs: list[str], x: np.ndarray) -> list[Any]:
        feed = {**self._blanks, self.signature.name: x[0] if self.signature.unbatched else x}
        try:
            return list(self._session.run(outputs, feed))
        except Exception as error:
            raise ModelError(f"onnxruntime cannot run it ({first_line(error)}). Export it again.") from error

    def _rows(self, output: str, value: Any, batch: int) -> np.ndarray:
        array = _as_array(value)
        if _is_scores(array, batch):
            return array.reshape(batch, -1).astype(np.float32)
        if not _is_label(array, batch):
            raise ModelError(
                f"output {output!r} is neither class scores nor a class index. Name another with --scores."
            )
        if self._labels is None or not 0 <= array.min() <= array.max() < self._labels:
            raise ModelError(f"output {output!r} is a label of unknown classes. Export the model with its logits.")
        return (array.reshape(batch, 1) == np.arange(self._labels)).astype(np.float32)


def _as_array(value: Any) -> np.ndarray:
    """A ZipMap's dictionaries have lost the order of their classes, unless the keys are indices."""
    if not isinstance(value, list):
        return np.asarray(value)
    if all(isinstance(row, dict) and row.keys() == set(range(len(row))) for row in value):
        return np.array([[row[index] for index in range(len(row))] for row in value])
    return np.empty(0, object)


def _is_label(array: np.ndarray, batch: int) -> bool:
    return array.dtype.kind in "iub" and array.size == batch


def _is_scores(array: np.ndarray, batch: int) -> bool:
    if array.dtype.kind not in "fiu" or not array.size or _is_label(array, batch):
        return False
    return [n for n in array.shape if n > 1] == [n for n in (batch, array.size // batch) if n > 1]


def _likeliest(values: dict[str, np.ndarray], batch: int) -> str:
    vectors = [name for name, array in values.items() if _is_scores(array, batch) and array.dtype.kind == "f"]
    named = [name for name in vectors if any(word in name.lower() for word in SCORE_WORDS)]
    likely = named or vectors or list(values)
    if len(likely) > 1:
        names = ", ".join(map(repr, likely[:20]))
        raise ModelError(f"any of several outputs may hold the class scores. Choose --scores from: {names}.")
    return likely[0]
