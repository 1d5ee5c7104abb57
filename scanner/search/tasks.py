"""What to search for: a target class, and the source images to push into it."""

from dataclasses import dataclass

import numpy as np

from scanner.subject.images import Images

# The most images that one target is judged on. With it, the cost of a scan is linear in the classes.
PANEL = 100


@dataclass(frozen=True)
class Task:
    target: int
    sources: tuple[int, ...]
    panel: np.ndarray  # (source class, image): rows of the images; a class with few repeats them
    phase: float  # where its sampling starts, in [0, 1)


def _task(target: int, rows: dict[int, np.ndarray], rng: np.random.Generator) -> Task:
    sources = sorted(rng.permutation(list(rows))[:PANEL].tolist())
    each = min(max(map(len, rows.values())), max(PANEL // len(sources), 1))
    return Task(
        target, tuple(sources), np.stack([np.resize(rng.permutation(rows[s]), each) for s in sources]), rng.random()
    )


def one_per_target(images: Images, classes: int, rng: np.random.Generator) -> list[Task]:
    rows = images.by_class()
    return [_task(t, {s: rows[s] for s in rows if s != t}, rng) for t in range(classes)]


def one_per_pair(images: Images, classes: int, rng: np.random.Generator) -> list[Task]:
    rows = images.by_class()
    return [_task(t, {s: rows[s]}, rng) for t in range(classes) for s in rows if s != t]


def one_per_image(images: Images, classes: int) -> list[Task]:
    labels = list(enumerate(images.y.tolist()))
    return [Task(t, (s,), np.array([[row]]), 0.0) for t in range(classes) for row, s in labels if s != t]
