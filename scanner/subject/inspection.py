"""What a file is, and whether it can be scanned."""

from collections.abc import Iterator
from pathlib import Path

import torch

from converters import files
from converters.classifier import convert
from converters.reference import Reference
from scanner.errors import Inconclusive
from scanner.runtime.model import Model
from scanner.subject import preflight
from scanner.subject.gradients import check_gradients


def describe(path: Path) -> Iterator[tuple[str, str]]:
    """Yield (label, value) as facts are learned. Raises what a scan would run into."""
    file = files.open_model(path)
    model = file.proto
    yield "SHA-256", file.sha256
    yield "Exporter", f"{model.producer_name} {model.producer_version}".strip() or "unknown"
    yield "Opset", ", ".join(f"{entry.domain} {entry.version}".strip() for entry in model.opset_import)
    classifier = convert(file)
    signature, head = classifier.signature, classifier.head
    shape = "x".join(map(str, signature.shape if signature.unbatched else (signature.batch or "N", *signature.shape)))
    layout = f"{signature.layout[1:]} with no batch axis" if signature.unbatched else signature.layout
    free = " (height and width are free: see --size)" if signature.free_size else ""
    yield "Input", f"{signature.name!r}: {signature.dtype} {shape}, {layout}{free}"
    yield (
        "Output",
        f"{head.output!r}: {head.link}" + (f", of {list(classifier.outputs)}" if len(classifier.outputs) > 1 else ""),
    )
    yield "Classes", str(head.classes)
    yield "Precision", classifier.precision

    top = {"uint8": 255, "int8": 127}.get(signature.dtype, 1)
    x = (torch.rand(5, *signature.shape, generator=torch.Generator().manual_seed(0)) * top).round(
        decimals=0 if top > 1 else 3
    )
    probe = Model(lambda pixels: classifier(pixels * top), (1, 1, 1), head.classes, batch=5)
    logits = probe.logits(x / top)
    preflight.check_finite(logits)
    parity = Reference(classifier).parity(x, logits)
    yield "Parity", f"{parity.error:.1e} from onnxruntime on random inputs ({parity.tolerance:g} is allowed)"
    preflight.check_parity(parity)
    scoring = classifier.program.computing([head.value])
    try:
        check_gradients(probe, x / top, scoring)
    except Inconclusive:
        if top > 1:
            raise
        # A model that wants 0-255 may sleep on 0-1.
        check_gradients(Model(lambda pixels: classifier(pixels * 255), (1, 1, 1), head.classes, batch=5), x, scoring)
    yield "Gradient", "sound"
