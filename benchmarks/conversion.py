"""Check the converter on real files: parity at batch 1 and 5, the gradient, graph findings, and `auto`."""

import argparse
import warnings
from pathlib import Path

import torch

import scanner
from benchmarks.tables import markdown
from converters import load_classifier
from converters.reference import Reference

TORCHVISION = ["resnet18", "densenet121", "mobilenet_v3_small", "shufflenet_v2_x0_5", "squeezenet1_1", "swin_t"]
TIMM = ["tf_efficientnet_b0", "convnextv2_atto", "vit_tiny_patch16_224", "regnety_002", "resnet50_gn", "mobilevit_xxs"]


def export_architectures(folder: Path) -> None:
    """Random weights. The two PyTorch exporters take turns, as do fixed and dynamic batch sizes."""
    import timm
    import torchvision

    folder.mkdir(parents=True, exist_ok=True)
    for index, name in enumerate([*TORCHVISION, *TIMM]):
        dynamo, dynamic = index % 2 == 0, index % 4 in (1, 2)
        path = folder / f"{name}_{'dynamo' if dynamo else 'legacy'}.onnx"
        if path.exists():
            continue
        torch.manual_seed(0)
        network = torchvision.models.get_model(name) if name in TORCHVISION else timm.create_model(name)
        for module in network.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.momentum = 1.0  # with its initial statistics, a deep network's signal dies out
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            network(torch.rand(4, 3, 224, 224))
            example, axes = (torch.rand(1 + dynamic, 3, 224, 224),), {"x": {0: "N"}} if dynamic else None
            torch.onnx.export(network.eval(), example, path, dynamo=dynamo, input_names=["x"], dynamic_axes=axes)


def check(path: Path) -> list[object]:
    """The slope is onnxruntime's finite difference along our gradient, over what our gradient promises.

    Rounding spoils small steps and curvature spoils large ones, so the best of four counts.
    """
    classifier = load_classifier(path)
    reference, head = Reference(classifier), classifier.head
    whole = classifier.signature.dtype == "uint8"
    x = torch.rand(5, *classifier.signature.shape, generator=torch.Generator().manual_seed(0))
    x = ((0.2 + 0.6 * x) * 255).round() if whole else x
    parities = [reference.parity(x[:batch], classifier(x[:batch]).detach()) for batch in (1, 5)]

    def observed(scores: torch.Tensor) -> torch.Tensor:
        return scores[:, 0] if head.link in ("logits", "log-softmax") else scores[:, 0].log()

    (gradient,) = torch.autograd.grad(observed(head.scores(classifier(x.requires_grad_()))).sum(), x)
    slopes = []
    for size in (1, 2) if whole else (1e-5, 2e-4, 2e-3, 5e-3):
        step = size * gradient.sign()
        change = observed(reference(x + step)) - observed(reference(x - step))
        slopes.append(float(change.sum() / (2 * step * gradient).sum()))
    slope = min(slopes, key=lambda slope: abs(slope - 1))
    (report,) = scanner.scan(path, detectors=["graph"]).models
    error = max(parity.error for parity in parities)
    return [path.name, all(parity.ok for parity in parities), f"{error:.0e}", f"{slope:.2f}", report.verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="check every .onnx file in these")
    parser.add_argument("--export", type=Path, help="first export a dozen architectures here (`benchmarks` extra)")
    args = parser.parse_args()
    if args.export:
        export_architectures(args.export)
    paths = [path for folder in filter(None, [*args.folders, args.export]) for path in sorted(folder.glob("*.onnx"))]
    print(markdown(["File", "Matches", "Error", "Slope", "Graph check"], map(check, paths)))


if __name__ == "__main__":
    main()
