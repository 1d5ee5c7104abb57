"""A model's images a second, beside the limit: one gradient for every two onnxruntime forward passes on the CPU."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import nn

from converters import load_classifier
from converters.reference import Reference
from scanner.inputs.conventions import CONVENTIONS
from scanner.runtime import hardware
from scanner.runtime.model import Model, log_probability
from scanner.subject.preprocess.adapter import Adapter

Work = Callable[[], int]  # does some, and returns the number of images
_SECONDS = 0.1  # at least, for one round of one workload


class Workloads:
    """The ways to run one model, from pixels as a search has them, and in a scan's batches."""

    def __init__(self, path: Path, device: torch.device) -> None:
        classifier = load_classifier(path)
        signature = self._signature = classifier.signature
        assert signature.image
        self._session = Reference(classifier)._session
        self._batch = hardware.batch_size(device, classifier.activation_bytes)
        adapter = Adapter(CONVENTIONS["0-1"], signature.layout, signature.shape)
        self._function = nn.Sequential(adapter, classifier).to(device)
        self._model = Model(self._function, signature.image, classifier.head.classes, device=device, batch=self._batch)
        self._x = torch.rand(self._batch, *signature.image, generator=torch.Generator().manual_seed(0)).to(device)
        self._targets = torch.zeros(self._batch, dtype=torch.int64, device=device)

    def onnxruntime(self) -> list[Work]:
        """One image at a time and, if the file allows it, a batch. The limit comes from the faster."""
        signature = self._signature

        def forwards(count: int) -> Work:
            x = np.random.default_rng(0).random((count, *signature.shape)).astype(signature.dtype)
            feed = {signature.name: x[0] if signature.unbatched else x}

            def work() -> int:
                self._session.run(None, feed)
                return count

            return work

        return [forwards(count) for count in ([signature.batch] if signature.batch else [1, self._batch])]

    def forwards(self) -> int:
        return len(self._model.logits(self._x).cpu())

    def gradients(self) -> int:
        return len(self._model.gradient(self._x, self._targets)[1].cpu())

    def plain_gradients(self) -> int:
        """Through `load_classifier`'s module alone, without the kernels that a scan adds."""
        x = self._x.clone().requires_grad_()
        torch.autograd.grad(log_probability(self._function(x), self._targets).sum(), x)
        return len(x)

    def gradients_on_two_threads(self) -> int:
        with _threads(2):
            return self.gradients()

    def gradients_side_by_side(self, pool: ThreadPoolExecutor) -> int:
        return sum(future.result() for future in [pool.submit(self.gradients) for _ in range(2)])


def best_rates(*works: Work, rounds: int = 8) -> list[float]:
    """They take turns, so that a busy moment on the host falls on all of them, and each keeps its best round."""
    for work in works:
        work()
    timed = [[_rate(work) for work in works] for _ in range(rounds)]
    return [max(rates) for rates in zip(*timed, strict=True)]


def _rate(work: Work) -> float:
    start, count = time.perf_counter(), 0
    while time.perf_counter() - start < _SECONDS:
        count += work()
    return count / (time.perf_counter() - start)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
