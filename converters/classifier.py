"""The torch module that an ONNX classifier becomes."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor, nn

from converters import files, graph, metadata, signature
from converters.errors import LimitError, ModelError, first_line
from converters.head import Head
from converters.lowered import Lowered
from converters.lowering import lower
from converters.outputs import read_outputs
from converters.wrappers import unwrap

OLDEST_OPSET = 7


class Classifier(nn.Module):
    """Float32 batch of any size, in the file's layout and value range -> logits (N, K).

    The graph is lowered for the file's own batch size (1 if it has none) and then widened, so no image's
    result depends on its neighbours.
    """

    def __init__(self, file: files.ModelFile, size: tuple[int, int] | None = None, scores: str | None = None) -> None:
        super().__init__()
        self.file, model = file, file.proto
        opset = graph.opsets(model).get("", 0)
        if opset < OLDEST_OPSET:
            raise ModelError(f"opset {opset} is older than {OLDEST_OPSET}. Upgrade it with onnx.version_converter.")
        checked = graph.from_proto(model, file.path)
        file.check_in_place()
        self.precision = files.precision(model)
        self.outputs, self.unread = checked.outputs, checked.unread
        errors = []
        for self.signature in signature.candidates(checked, size):
            try:
                batched = signature.with_batch_axis(checked) if self.signature.unbatched else checked
                self.roles = read_outputs(batched, scores, self._probes())
                break
            except LimitError:
                raise
            except ModelError as error:
                errors.append(error)
        else:
            raise errors[0]
        self.head = self.roles.head(scores)
        self.program = program = self.roles.program  # as the file has it: every output, nothing rewritten
        self.exporter, self.metadata = str(model.producer_name), metadata.read(model, self.head.classes)
        self._graph = self.roles.graph if self.signature.free_size else None
        self._by_shape = nn.ModuleDict({str(self.signature.shape): Lowered(program.computing([self.head.value]))})
        self.eval()

    @property
    def activation_bytes(self) -> int:
        """An upper estimate of what one image's backward pass keeps in memory."""
        shapes = self.program.shapes
        return 4 * sum(map(math.prod, shapes.values())) // (self.signature.batch or 1)

    def forward(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_zeros(0, self.head.classes)
        return self.head.logits(self._lowered(x)(x))[: len(x)]

    def unwrapped(self) -> "Classifier":
        """The network inside any temperature, further softmax or average, for images of this size only."""
        program, head = unwrap(self.program, self.head, self._probes())
        if head == self.head:
            return self
        bare = self.reading(head)
        bare.program, bare._graph = program, None
        bare._by_shape = nn.ModuleDict({str(self.signature.shape): Lowered(program)})
        return bare

    def reading(self, head: Head) -> "Classifier":
        """The same network and weights, with another way of turning its value into logits."""
        other = copy.copy(self)
        other.head, other._modules = head, dict(self._modules)
        return other

    def _lowered(self, x: Tensor) -> nn.Module:
        shape = tuple(x.shape[1:])
        if str(shape) not in self._by_shape:
            if self._graph is None:
                raise ModelError(f"the model takes images of shape {self.signature.shape}, not {shape}.")
            program, failures = lower(self._graph, torch.zeros(self.signature.batch or 1, *shape))
            if self.head.output in failures:
                raise failures[self.head.output]
            self._by_shape[str(shape)] = Lowered(program.computing([self.head.value])).to(x.device)
        return self._by_shape[str(shape)]

    def _probes(self) -> list[Tensor]:
        noise = torch.rand(self.signature.batch or 1, *self.signature.shape, generator=torch.Generator().manual_seed(0))
        return [noise, (noise * 127).round()]


def load_classifier(
    path: str | PathLike[str], *, size: tuple[int, int] | None = None, scores: str | None = None
) -> Classifier:
    """Load an ONNX image classifier as a differentiable module, or raise ModelError.

    `size` is the (height, width) to try first where the file leaves them open. `scores` names the
    output that holds the class scores, where there are several.
    """
    with _as_model_error():
        return Classifier(files.open_model(Path(path)), size, scores)


def convert(file: files.ModelFile, size: tuple[int, int] | None = None, scores: str | None = None) -> Classifier:
    """`load_classifier` for a file that is already open."""
    with _as_model_error():
        return Classifier(file, size, scores)


@contextmanager
def _as_model_error() -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # the file is untrusted, and can be malformed in more ways than we can list
        raise ModelError(f"the graph is malformed ({first_line(error)}). Export the model again.") from error
