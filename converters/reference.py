"""The original file in onnxruntime: the ground truth that our module is checked against."""

from dataclasses import dataclass

import numpy as np
import onnxruntime
import torch
from torch import Tensor

from converters.classifier import Classifier
from converters.errors import ModelError, first_line

# The largest difference allowed, as a share of the largest score.
_TOLERANCE = {"full": 2e-3, "half": 3e-2, "quantised": 0.15}


@dataclass(frozen=True)
class Parity:
    error: float
    tolerance: float

    @property
    def ok(self) -> bool:
        return self.error <= self.tolerance  # false for NaN


class Reference:
    """Takes the same batches as the classifier, and returns the file's own scores (N, columns)."""

    def __init__(self, classifier: Classifier) -> None:
        self._classifier = classifier
        try:
            self._session = _open(classifier, exact_integers=classifier.precision == "quantised")
        except Exception as error:
            raise ModelError(f"onnxruntime cannot load it ({first_line(error)}). Export it again.") from error

    def __call__(self, x: Tensor) -> Tensor:
        signature = self._classifier.signature
        x = x.detach().cpu()
        if "int" in signature.dtype:
            x = x.round().clamp(np.iinfo(signature.dtype).min, np.iinfo(signature.dtype).max)
        group = signature.batch or 1
        parts = [np.resize(part.numpy().astype(signature.dtype), (group, *x.shape[1:])) for part in x.split(group)]
        return torch.from_numpy(np.concatenate([self._run(part) for part in parts])[: len(x)])

    def predict(self, x: Tensor) -> Tensor:
        scores = self(x)
        if scores.shape[1] > 1:
            return scores.argmax(1)
        return (scores[:, 0] > (0 if self._classifier.head.link == "logits" else 0.5)).long()

    def parity(self, x: Tensor, logits: Tensor) -> Parity:
        """Compare the classifier's logits on x with the file's scores."""
        head, precision = self._classifier.head, self._classifier.precision
        ours, theirs = head.scores(logits.detach().cpu()), self(x)
        if head.link not in ("logits", "log-softmax") and precision == "full":
            ours, theirs = (ours + 1e-3).log(), (theirs + 1e-3).log()  # small probabilities matter too
        errors = (ours - theirs).abs().amax(1) / theirs.abs().max().clamp(min=1e-6)
        # One value rounded the other way can move a quantised model's output a long way.
        error = errors.max() if precision == "full" else errors.mean()
        return Parity(float(error), _TOLERANCE[precision])

    def _run(self, x: np.ndarray) -> np.ndarray:
        head = self._classifier.head
        try:
            (scores,) = self._session.run([head.output], {self._classifier.signature.name: x})
            if isinstance(scores, list):  # ZipMap: one dictionary an image
                names = self._classifier.program.producers[head.output].attributes
                keys = names.get("classlabels_int64s") or [name.decode() for name in names["classlabels_strings"]]
                scores = [[row[key] for key in keys] for row in scores]
            return np.asarray(scores, np.float32).reshape(len(x), head.columns)
        except Exception as error:
            raise ModelError(f"onnxruntime cannot run it ({first_line(error)}). Export it again.") from error


def _open(classifier: Classifier, exact_integers: bool) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = torch.get_num_threads()
    options.enable_cpu_mem_arena = False
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # torch wants the cores next
    # Without this, 8-bit products can overflow on CPUs that lack VNNI. Some models have no kernels for it.
    options.add_session_config_entry("session.x64quantprecision", str(int(exact_integers)))
    path, data = classifier.path, classifier.data_files
    if any(not file.is_relative_to(path.parent.resolve()) for file in data.values()):
        # onnxruntime refuses some links of the Hugging Face cache, which we have already checked.
        buffers = [np.memmap(file, np.uint8, "c") for file in data.values()]
        options.add_external_initializers_from_files_in_memory(list(data), buffers, list(map(len, buffers)))
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"], enable_fallback=0)
    except Exception:
        if not exact_integers:
            raise
        return _open(classifier, exact_integers=False)
