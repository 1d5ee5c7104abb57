"""The original file in onnxruntime: the ground truth that our module is checked against."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnxruntime
import torch
from torch import Tensor

from converters.classifier import Classifier
from converters.errors import ModelError, first_line

# The largest difference allowed, as a share of the largest score.
_TOLERANCE = {"full": 2e-3, "half": 3e-2, "quantised": 0.15}
_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
# No TF32, no choice of kernel by timing, and no more memory than is needed: torch shares the card.
_CUDA_OPTIONS = {"use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC", "arena_extend_strategy": "kSameAsRequested"}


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
        self._on_cuda: onnxruntime.InferenceSession | None = None
        try:
            self._session = _open(classifier, [_CPU], exact_integers=classifier.precision == "quantised")
        except Exception as error:
            raise ModelError(f"onnxruntime cannot load it ({first_line(error)}). Export it again.") from error

    def use_cuda(self, index: int) -> str | None:
        """Run on this GPU from now on, or return a note on why not. It must first give the CPU's scores."""
        note = "onnxruntime ran on the CPU, which is only slower:"
        fix = f"Install the onnxruntime-gpu that is built for CUDA {torch.version.cuda}."
        if _CUDA not in onnxruntime.get_available_providers():
            return f"{note} this build has no CUDA provider. {fix}"
        signature = self._classifier.signature
        x = torch.rand(4, *signature.shape, generator=torch.Generator().manual_seed(0))
        x = x * 127 if "int" in signature.dtype else x
        expected = self(x)
        try:
            session = _open(self._classifier, [(_CUDA, {**_CUDA_OPTIONS, "device_id": str(index)}), _CPU])
            if _CUDA not in session.get_providers():  # a missing library is only logged
                return f"{note} its CUDA provider did not load. {fix}"
            scores = self._scores(session, x)
        except Exception as error:
            return f"{note} its CUDA provider failed ({first_line(error)})."
        if not self._compare(scores, expected).ok:
            return f"{note} its CUDA provider gives this model other scores."
        self._on_cuda = session
        return None

    def __call__(self, x: Tensor) -> Tensor:
        if self._on_cuda:
            try:
                return self._scores(self._on_cuda, x)
            except Exception:  # most likely the search has filled the card, and the CPU's scores are the same
                self._on_cuda = None
        try:
            return self._scores(self._session, x)
        except Exception as error:
            raise ModelError(f"onnxruntime cannot run it ({first_line(error)}). Export it again.") from error

    def predict(self, x: Tensor) -> Tensor:
        scores = self(x)
        if scores.shape[1] > 1:
            return scores.argmax(1)
        return (scores[:, 0] > (0 if self._classifier.head.link == "logits" else 0.5)).long()

    def parity(self, x: Tensor, logits: Tensor) -> Parity:
        """Compare the classifier's logits on x with the file's scores."""
        return self._compare(self._classifier.head.scores(logits.detach().cpu()), self(x))

    def _compare(self, ours: Tensor, theirs: Tensor) -> Parity:
        head, precision = self._classifier.head, self._classifier.precision
        if head.link not in ("logits", "log-softmax") and precision == "full":
            ours, theirs = (ours + 1e-3).log(), (theirs + 1e-3).log()  # small probabilities matter too
        errors = (ours - theirs).abs().amax(1) / theirs.abs().max().clamp(min=1e-6)
        # One value rounded the other way can move a quantised model's output a long way.
        error = errors.max() if precision == "full" else errors.mean()
        return Parity(float(error), _TOLERANCE[precision])

    def _scores(self, session: onnxruntime.InferenceSession, x: Tensor) -> Tensor:
        signature = self._classifier.signature
        x = x.detach().cpu()
        if "int" in signature.dtype:
            x = x.round().clamp(np.iinfo(signature.dtype).min, np.iinfo(signature.dtype).max)
        group = signature.batch or 1
        parts = [np.resize(part.numpy().astype(signature.dtype), (group, *x.shape[1:])) for part in x.split(group)]
        return torch.from_numpy(np.concatenate([self._run(session, part) for part in parts])[: len(x)])

    def _run(self, session: onnxruntime.InferenceSession, x: np.ndarray) -> np.ndarray:
        head, signature = self._classifier.head, self._classifier.signature
        (scores,) = session.run([head.output], {signature.name: x[0] if signature.unbatched else x})
        if isinstance(scores, list):  # ZipMap: one dictionary an image
            names = self._classifier.program.producers[head.output].attributes
            keys = names.get("classlabels_int64s") or [name.decode() for name in names["classlabels_strings"]]
            scores = [[row[key] for key in keys] for row in scores]
        return np.asarray(scores, np.float32).reshape(len(x), head.columns)


def _open(classifier: Classifier, providers: list[Any], exact_integers: bool = False) -> onnxruntime.InferenceSession:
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
        return onnxruntime.InferenceSession(str(path), options, providers=providers, enable_fallback=0)
    except Exception:
        if not exact_integers:
            raise
        return _open(classifier, providers)
