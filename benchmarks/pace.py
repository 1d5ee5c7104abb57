"""Gradient rates, CPU time on a busy machine, the time estimate and peak memory. Run nothing else meanwhile."""

import argparse
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch

from benchmarks.rates import Workloads, best_rates
from benchmarks.speed import make_untrained
from benchmarks.tables import markdown
from scanner.run.job import Job, run_job
from scanner.runtime import hardware
from scanner.settings import Settings

Result = TypeVar("Result")
RATES = [
    *("Network", "Gradients/s", "Of the limit", "Without the kernels", "Forwards, of onnxruntime's"),
    *("One search on two threads", "Two searches on one each"),
]
SCANS = [
    *("Scan", "Threads", "Seconds", "CPU seconds", "Of those alone", "Image-gradients", "Peak GB"),
    *("Estimate over the truth: first", "Lowest", "Highest", "Verdict"),
]
_SETTLED = 5  # seconds, after which the estimate has to hold
_JUDGED = 0.8  # of a scan: after that so little is left that any ratio is large


@dataclass(frozen=True)
class Scanned:
    seconds: float
    cpu_seconds: float
    gigabytes: float
    gradients: int
    estimates: list[float]  # of the time left, over what was left
    verdict: str


def in_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    """In a fresh process, which reads a worker's environment as it starts."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rate_rows(paths: list[Path]) -> list[list[str]]:
    hardware.tune_process(1)
    rows, shares = [], []
    with hardware.exact_arithmetic(), ThreadPoolExecutor(2) as pool:
        for path in paths:
            run = Workloads(path, torch.device("cpu"))
            twice = run.gradients_on_two_threads, partial(run.gradients_side_by_side, pool)
            gradients, *reference = best_rates(run.gradients, *run.onnxruntime(), rounds=10)
            alone, plain, forwards, shared, apart = best_rates(
                run.gradients, run.plain_gradients, run.forwards, *twice, rounds=2
            )
            shares.append([2 * gradients / max(reference), 2 * plain / max(reference), forwards / max(reference)])
            name = path.parent.name if path.stem == "model" else path.stem
            gains = f"{shared / alone:.2f}x", f"{apart / alone:.2f}x"
            rows.append([name, f"{gradients:.0f}", *(f"{share:.0%}" for share in shares[-1]), *gains])
    for name, summary in (("Lowest", min), ("Median", statistics.median)):
        rows.append([name, "", *(f"{summary(column):.0%}" for column in zip(*shares, strict=True)), "", ""])
    return rows


def scan(model: Path, settings: Settings, threads: int) -> Scanned:
    """Importing torch is not timed: it takes one core whatever else runs, and would flatter the ratio."""
    updates: list[tuple[float, float | None]] = []
    start, cpu_start = time.monotonic(), time.process_time()
    job = Job(str(model), str(model), settings)
    report = run_job(job, lambda stage, done, left: updates.append((time.monotonic() - start, left)), threads=threads)
    seconds, cpu_seconds = time.monotonic() - start, time.process_time() - cpu_start
    judged = [(at, left) for at, left in updates if _SETTLED <= at <= _JUDGED * seconds and not report.timed_out]
    return Scanned(
        seconds=seconds,
        cpu_seconds=cpu_seconds,
        gigabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,  # Linux counts in kilobytes
        gradients=sum(detector.image_gradients for detector in report.detectors),
        estimates=[left / (seconds - at) for at, left in judged if left is not None],
        verdict="cut short" if report.timed_out else report.verdict,
    )


def scan_row(name: str, threads: int, done: Scanned, alone: Scanned) -> list[object]:
    times = f"{done.seconds:.1f}", f"{done.cpu_seconds:.1f}", f"{done.cpu_seconds / alone.cpu_seconds:.2f}"
    ratios = done.estimates
    estimates = [f"{ratio:.2f}" for ratio in (ratios[0], min(ratios), max(ratios))] if ratios else [""] * 3
    return [name, threads, *times, done.gradients, f"{done.gigabytes:.2f}", *estimates, done.verdict]


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def scan_rows(args: argparse.Namespace) -> Iterator[list[object]]:
    threads = hardware.cores()
    for model, images in args.scan:
        settings = Settings(images=str(images), device="cpu")
        alone = in_worker(scan, model, settings, threads)
        with busy_process():
            beside = in_worker(scan, model, settings, threads)
        yield scan_row(model.stem, threads, alone, alone)
        yield scan_row("The same, beside a busy process", threads, beside, alone)
    if args.resnet50:
        with tempfile.TemporaryDirectory() as scratch:
            model, images = Path(scratch, "resnet50.onnx"), Path(scratch, "images.npz")
            in_worker(make_untrained, "resnet50", 10, 16, model, images)
            settings = Settings(images=str(images), preprocess="0-1", device="cpu", timeout=args.timeout)
            done = in_worker(scan, model, settings, threads)
        yield scan_row("ResNet-50, 224 pixels, 10 classes", threads, done, done)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="*", help="ONNX files, or folders of them, for the rates")
    pair = "MODEL", "IMAGES"
    parser.add_argument("--scan", type=Path, nargs=2, metavar=pair, action="append", default=[], help="may be repeated")
    parser.add_argument("--resnet50", action="store_true", help="also scan an untrained ResNet-50, for its memory")
    parser.add_argument("--timeout", type=float, help="seconds, for that scan")
    args = parser.parse_args()
    paths = [path for given in args.models for path in (sorted(given.glob("*.onnx")) if given.is_dir() else [given])]
    if not (paths or args.scan or args.resnet50):
        parser.error("nothing to measure. Give ONNX files, --scan or --resnet50.")
    os.environ.update({**hardware.ENVIRONMENT, **os.environ})
    if paths:
        print(markdown(RATES, in_worker(rate_rows, paths)), flush=True)
    if args.scan or args.resnet50:
        print(markdown(SCANS, scan_rows(args)))


if __name__ == "__main__":
    main()
