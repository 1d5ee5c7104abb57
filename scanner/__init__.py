"""Scan ONNX image classifiers for backdoors.

The public surface is `scan` and the dataclasses of `scanner.report`. All other modules are internal.
"""

import os
from collections.abc import Sequence

from scanner.report import Finding, ModelReport, Report
from scanner.version import __version__

__all__ = ["Finding", "ModelReport", "Report", "__version__", "scan"]

_Path = str | os.PathLike[str]


def scan(
    model: _Path,
    images: _Path | None = None,
    *,
    labels: _Path | None = None,
    preprocess: str = "auto",
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    size: tuple[int, int] | None = None,
    scores: str | None = None,
    per_class: int = 8,
    detectors: Sequence[str] = (),
    step: float | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: str = "auto",
    timeout: float | None = None,
    resize: str = "auto",
    effort: str = "default",
    pixel_max: float | None = None,
    threads: int | None = None,
) -> Report:
    """Scan one model in this process. The arguments are the flags of `lred scan`.

    An invalid argument raises ValueError. A bad model or image set is a report with verdict `error`.
    """
    from scanner.run.job import Job, run_job
    from scanner.settings import Settings

    settings = Settings(
        images=None if images is None else os.fspath(images),
        labels=None if labels is None else os.fspath(labels),
        preprocess=preprocess,
        mean=None if mean is None else tuple(map(float, mean)),
        std=None if std is None else tuple(map(float, std)),
        size=None if size is None else (size[0], size[1]),
        scores=scores,
        per_class=per_class,
        detectors=(detectors,) if isinstance(detectors, str) else tuple(detectors),
        step=step,
        alpha=alpha,
        seed=seed,
        device=device,
        timeout=timeout,
        resize=resize,
        effort=effort,
        pixel_max=pixel_max,
        threads=threads,
    )
    return Report((run_job(Job(os.fspath(model), os.fspath(model), settings)),))
