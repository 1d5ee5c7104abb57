"""A zoo of 100 small models: flat memory, resuming after kill -9, and two runs that share a cache."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import nn

from benchmarks.process import LRED, measure
from fixtures.train import export

MODELS = 100


def make_zoo(folder: Path) -> None:
    """Nearest-mean classifiers of the demo's images at 7x7, each with its own noise: a full scan takes a second."""
    with np.load(Path(__file__).parents[1] / "fixtures" / "demo" / "images.npz") as arrays:
        x, y = arrays["x"].reshape(-1, 7, 4, 7, 4).mean((2, 4)).astype(np.uint8), arrays["y"]
    np.savez(folder / "images.npz", x=x[y < 5], y=y[y < 5])
    means = torch.tensor(np.stack([x[y == label].mean(0).flatten() / 255 for label in range(5)]))
    torch.manual_seed(0)
    for index in range(MODELS):
        layer = nn.Linear(49, 5)
        layer.load_state_dict({"weight": 4 * means + 0.02 * torch.randn(5, 49), "bias": -2 * means.square().sum(1)})
        export(nn.Sequential(nn.Flatten(), layer), (1, 7, 7), folder / f"{index:03}.onnx")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        zoo, cache = Path(name, "zoo"), Path(name, "cache")
        zoo.mkdir()
        make_zoo(zoo)
        command = [LRED, "scan", zoo, "--images", zoo / "images.npz", "--cache-dir", cache, "--format", "json"]

        def entries() -> dict[str, int]:
            return {file.name: file.stat().st_mtime_ns for file in cache.glob("*.json")}

        killed = measure(command, kill_when=lambda: len(entries()) >= MODELS // 2)
        before = entries()
        with ThreadPoolExecutor() as threads:
            resumed = list(threads.map(measure, [command, command]))
        third = measure(command)
        kept = before.items() <= entries().items()
        print(f"Killed after {len(before)} models. None was scanned again: {kept}. Entries now: {len(entries())}.")
        print(f"Two runs at once and a third agree: {len({run.stdout for run in (*resumed, third)}) == 1}.")
        print(f"The third run took {third.seconds:.1f} s for {len(json.loads(third.stdout)['models'])} models.")
        for label, run in (("first 50", killed), ("last 50", resumed[0])):
            print(
                f"Peak GB in each quarter of the {label}:",
                [f"{part.max():.3f}" for part in np.array_split(run.gigabytes, 4)],
            )


if __name__ == "__main__":
    main()
