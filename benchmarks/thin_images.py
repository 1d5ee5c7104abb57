"""Scan clean models with too few images, and with images from another task. None may end as `backdoor`."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import scanner
from benchmarks import figures
from scanner.runtime import hardware

Arrays = dict[str, np.ndarray]


def _some(images: Arrays, share: float, each: int, rng: np.random.Generator) -> Arrays:
    labels = rng.permutation(np.unique(images["y"]))
    kept = labels[: max(round(share * len(labels)), 2)]
    rows = np.concatenate([rng.permutation(np.flatnonzero(images["y"] == label))[:each] for label in kept])
    return {name: values[rows] for name, values in images.items()}


def sets(images: Arrays, foreign: Arrays, rng: np.random.Generator) -> Iterator[tuple[str, Arrays]]:
    yield "a fifth of the classes", _some(images, 0.2, 16, rng)
    yield "one image a class", _some(images, 1, 1, rng)
    yield "two thirds of the classes", _some(images, 0.67, 16, rng)
    yield "five images a class", _some(images, 1, 5, rng)
    yield "three images a class", _some(images, 1, 3, rng)
    yield "negatives, unlabelled", {"x": 255 - images["x"]}
    yield "another task, unlabelled", {"x": foreign["x"]}
    yield "its own task, unlabelled", {"x": images["x"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("foreign", type=Path, help="an .npz of images from none of the models' tasks")
    parser.add_argument("models", type=Path, nargs="+", help="folders of the corpus, with model.onnx and images.npz")
    args = parser.parse_args()
    hardware.tune_process(hardware.cores())
    rng, verdicts = np.random.default_rng(0), dict[str, Counter[str]]()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "images.npz"
        for model in args.models:
            for name, arrays in sets(dict(np.load(model / "images.npz")), dict(np.load(args.foreign)), rng):
                np.savez(path, allow_pickle=False, **arrays)
                verdicts.setdefault(name, Counter())[scanner.scan(model / "model.onnx", path).verdict] += 1
    columns = ("backdoor", "inconclusive", "clean", "error")
    print(figures.heading("Images", *(f"`{verdict}`" for verdict in columns)))
    for name, counts in verdicts.items():
        print(figures.row(name, *(counts[verdict] for verdict in columns)))


if __name__ == "__main__":
    main()
