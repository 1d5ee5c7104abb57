"""Time whole scans of the Hub's checkpoints, with images and without. Download them first."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.process import LRED, measure
from benchmarks.tables import markdown

MODELS = ("hf://timm/resnet18.a1_in1k", "hf://microsoft/resnet-50", "hf://google/vit-base-patch16-224")


def _scan(model: str, images: Path | None, effort: str, cache: str) -> list[object]:
    options = ["--effort", effort, "--cache-dir", cache, "--format", "json", *(["--images", images] if images else [])]
    run = measure([LRED, "scan", model, *options])
    (report,) = json.loads(run.stdout)["models"]
    verdict = report["verdict"] + (f": {report['reason']}" if report["reason"] else "")
    return [model, "yes" if images else "no", effort, verdict, f"{run.seconds:.0f}", f"{max(run.gigabytes):.1f}"]


def rows(model: str, images: Path, efforts: list[str]) -> Iterator[list[object]]:
    """The first scan also exports the checkpoint. The others find the export in the cache."""
    with tempfile.TemporaryDirectory() as cache:
        for effort in efforts:
            yield _scan(model, images, effort, cache)
            yield _scan(model, None, effort, cache)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="labelled ImageNet photos")
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--efforts", nargs="+", default=["default"], choices=["quick", "default"])
    args = parser.parse_args()
    found = [row for model in args.models for row in rows(model, args.images, args.efforts)]
    print(markdown(["Model", "Images", "Effort", "Verdict", "Seconds", "Peak GB"], found))


if __name__ == "__main__":
    main()
