"""A checkpoint -> an ONNX file that is shown to compute what the torch network does."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from converters import files, limits
from converters.errors import ModelError, first_line
from scanner.run.checkpoints import networks
from scanner.run.checkpoints.files import Checkpoint

_TOLERANCE = 1e-3  # of the largest logit
_USUAL_SIZE = (224, 224)
_named_export = partial(torch.onnx.export, input_names=["pixels"], output_names=["logits"])


def export(checkpoint: Checkpoint, size: tuple[int, int] | None, target: Path) -> list[str]:
    """Returns warnings for the report."""
    with torch.random.fork_rng(devices=[]), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.default_generator.manual_seed(0)
        network = networks.build(checkpoint)
        shape = (network.channels, *(size or network.size or _USUAL_SIZE))
        limits.check("the size of an image", int(np.prod(shape, dtype=float)), limits.INPUT_ELEMENTS)
        # Other pixels and another batch size than the export sees, since a trace can freeze either.
        example, trial = torch.randn(2, *shape), torch.randn(3, *shape)
        _write(network, example, trial, _logits(network.module, trial), target)
    notes = []
    if not size and not network.size:
        notes.append(f"The checkpoint states no image size, and was scanned at {shape[1]}x{shape[2]}. Give --size.")
    if network.unused:
        notes.append(f"The architecture does not use some weights of the checkpoint ({networks.some(network.unused)}).")
    return notes


def _logits(module: nn.Module, pixels: Tensor) -> np.ndarray:
    try:
        logits = module(pixels).numpy()
    except MemoryError:
        raise
    except Exception as error:
        shape = "x".join(map(str, pixels.shape[1:]))
        raise ModelError(
            f"the model does not run on an image of {shape} ({first_line(error)}). Check --size and its configs."
        ) from error
    if not np.isfinite(logits).all():
        raise ModelError("the model gives non-finite scores. Its weights are damaged: download or save it again.")
    return logits


def _write(network: networks.Network, example: Tensor, trial: Tensor, expected: np.ndarray, target: Path) -> None:
    """Tracing is several times faster than torch.export, which knows more operators."""
    failures = []
    for exporter in (_by_tracing, _by_torch_export):
        try:
            exporter(network.module, example, target)
            _label(target, network.labels)
            _check(target, trial, expected)
            return
        except (MemoryError, OSError):
            raise
        except Exception as error:
            failures.append(error)
            for leftover in target.parent.iterdir():
                leftover.unlink()
    raise ModelError(
        f"the checkpoint could not be exported ({first_line(failures[0])}). Export it to ONNX yourself, and scan that."
    ) from failures[-1]


def _by_tracing(module: nn.Module, example: Tensor, target: Path) -> None:
    batch = {"pixels": {0: "batch"}, "logits": {0: "batch"}}
    _named_export(module, (example,), str(target), dynamic_axes=batch, opset_version=17, dynamo=False)


def _by_torch_export(module: nn.Module, example: Tensor, target: Path) -> None:
    _named_export(module, (example,), str(target), dynamic_shapes=({0: "batch"},), dynamo=True, verbose=False)


def _label(target: Path, labels: object) -> None:
    """Protobuf merges messages that follow each other, so the weights need not be written again."""
    if labels:
        entry = onnx.StringStringEntryProto(key="labels", value=json.dumps(labels))
        with target.open("ab") as file:
            file.write(onnx.ModelProto(metadata_props=[entry]).SerializeToString())


def _check(target: Path, pixels: Tensor, expected: np.ndarray) -> None:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    with files.open_model(target).for_onnxruntime(options) as model:
        session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
        (found,) = session.run(None, {"pixels": pixels.numpy()})
    if found.shape != expected.shape or not np.abs(found - expected).max() <= _TOLERANCE * np.abs(expected).max():
        raise ModelError("the export does not give the scores of the torch model")
