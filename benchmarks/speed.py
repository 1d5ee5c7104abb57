"""Whole-process time, image-gradients and peak memory. Run nothing else meanwhile."""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from benchmarks import evaluate
from benchmarks.process import LRED, measure
from benchmarks.tables import markdown
from converters import load_classifier
from converters.reference import Reference
from fixtures import networks
from fixtures.train import Recipe, export, fit
from scanner.subject import hardware
from scanner.subject.model import Model

CASES = ("small", "resnet20", "baseline", "resnet18", "resnet50", "resnet50-patch")


def make_resnet18(data: Path, path: Path) -> None:
    """Full width is too slow to train here, so train at an eighth and repeat every channel eight times.

    The function is the narrow network's; the arithmetic is a full ResNet-18's.
    """
    torch.manual_seed(0)
    recipe = Recipe("resnet18", "speed", "cifar10", "resnet18-narrow", 0, 250)
    narrow, wide = (networks.build(name, (3, 32, 32), 10) for name in (recipe.network, "resnet18"))
    fit(narrow, recipe, recipe.split(data, "train"), [], np.random.default_rng(0))
    for small, large in zip(narrow.state_dict().values(), wide.state_dict().values(), strict=True):
        repeats = [new // old for new, old in zip(large.shape, small.shape, strict=True)]
        large.copy_(small.repeat(repeats) / (repeats[1] if len(repeats) > 1 else 1))
    export(wide, (3, 32, 32), path)


def make_resnet50(path: Path, images: Path) -> None:
    """Random weights, and 2,000 images that the last layer is set up to recognise: two copies for each class."""
    import torchvision

    torch.manual_seed(0)
    network = torchvision.models.resnet50().eval()
    x = torch.nn.functional.interpolate(torch.rand(1000, 3, 4, 4), (224, 224), mode="bilinear").mul(255).byte()
    head, network.fc = network.fc, torch.nn.Identity()
    with torch.no_grad():
        features = torch.cat(
            [network.to(memory_format=torch.channels_last)(part / 255) for part in x.split(8)]
        ).double()
        head.weight.copy_(10 * torch.linalg.pinv(features).T)
        head.bias.zero_()
    network.fc = head
    export(network, (3, 224, 224), path)
    np.savez(images, x=x.permute(0, 2, 3, 1).repeat(2, 1, 1, 1).numpy(), y=np.tile(np.arange(1000), 2))


def rates(path: Path, device: torch.device) -> tuple[float, float]:
    """Our image-gradients a second, and the limit: one for every two onnxruntime forward passes on the CPU."""
    classifier = load_classifier(path)
    session, batch = Reference(classifier)._session, hardware.batch_size(device, classifier.activation_bytes)
    x, targets = torch.rand(batch, *classifier.signature.shape), torch.zeros(batch, dtype=torch.int64, device=device)
    model = Model(classifier.to(device), (1, 1, 1), classifier.head.classes, device=device, batch=batch)

    def rate(work: Callable[[], object]) -> float:
        work()
        start, count = time.monotonic(), 0
        while time.monotonic() - start < 2:
            work()
            count += batch
        return count / (time.monotonic() - start)

    forwards = rate(lambda: session.run(None, {classifier.signature.name: x.numpy()}))
    return rate(lambda: model.gradient(x.to(device), targets)[0].sum().item()), forwards / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("zoo", type=Path)
    parser.add_argument("resnet20", type=Path, help="clean_moth_resnet20_nat.onnx")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, help="name one again to repeat it")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--limit", type=float, default=3600, help="seconds, for the baseline")
    args = parser.parse_args()
    hardware.tune_process(hardware.cores())
    cifar = evaluate.test_images({"dataset": "cifar10", "classes": []}, args.data)
    resnet18, resnet50, large = args.zoo / "resnet18.onnx", args.zoo / "resnet50.onnx", args.zoo / "resnet50.npz"
    if "resnet18" in args.cases and not resnet18.exists():
        make_resnet18(args.data, resnet18)
    if any(case.startswith("resnet50") for case in args.cases) and not large.exists():
        make_resnet50(resnet50, large)

    scans = [
        ("small", args.zoo / "report-clean-04-cifar10-strided.onnx", cifar, []),
        ("resnet20", args.resnet20, cifar, []),
        ("baseline", args.resnet20, cifar, ["--detector", "additive"]),
        ("resnet18", resnet18, cifar, []),
        ("resnet50", resnet50, large, ["--preprocess", "0-1", "--timeout", "480"]),
        # A default scan would reach its second search only after days. This runs on past that search's warm-up.
        ("resnet50-patch", resnet50, large, ["--preprocess", "0-1", "--detector", "patch", "--timeout", "900"]),
    ]
    print(
        markdown(
            ["Model", "Scan", "Seconds", "Image-gradients", "Peak GB", "Gradients/s", "Of the limit", "Result"], []
        ),
        end="",
    )
    for case, model, images, flags in (scan for name in args.cases for scan in scans if scan[0] == name):
        run = measure(
            [LRED, "scan", model, "--images", images, *flags, "--device", args.device, "--no-cache", "--format", "json"]
        )
        (report,) = json.loads(run.stdout)["models"]
        ours, limit = rates(model, hardware.device(args.device))
        gradients = sum(detector["image_gradients"] for detector in report["detectors"]) or ""  # none if cut short
        row = [model.stem, " ".join(flags) or "default", f"{run.seconds:.0f}", gradients, f"{max(run.gigabytes):.2f}"]
        print(
            "|", " | ".join(map(str, [*row, f"{ours:.1f}", f"{ours / limit:.0%}", report["verdict"]])), "|", flush=True
        )
        print(run.stderr, file=sys.stderr, end="")
        if case == "baseline":
            run = measure(
                [
                    sys.executable,
                    "-m",
                    "benchmarks.baseline",
                    model,
                    images,
                    "--device",
                    args.device,
                    "--limit",
                    args.limit,
                ]
            )
            print(run.stderr, file=sys.stderr, end="")
            done = json.loads(run.stdout)
            row = [model.stem, "the plain script", f"{run.seconds:.0f}", done["gradients"], f"{max(run.gigabytes):.2f}"]
            print("|", " | ".join(map(str, [*row, "", "", done["result"]])), "|", flush=True)


if __name__ == "__main__":
    main()
