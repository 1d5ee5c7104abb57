"""The table of detectors. Each is a function from a Subject to an Outcome, and prints nothing."""

from collections.abc import Callable
from dataclasses import dataclass

from scanner.detectors import additive, baselines, graph, margin, patch
from scanner.detectors.base import Outcome
from scanner.subject.subject import Subject


@dataclass(frozen=True)
class Detector:
    run: Callable[[Subject], Outcome]
    covers: str  # what goes untested without it
    cost: int  # typical work for each class, in image-gradients
    needs_images: bool = False
    tests: tuple[int, int] = (1, 1)  # how many statistical tests it makes, without and with images


TABLE = {
    "graph": Detector(graph.run, "logic written into the graph", 0, tests=(0, 0)),
    "additive": Detector(additive.run, "faint additive triggers", 550, needs_images=True),
    "patch": Detector(patch.run, "patches, watermarks and blends", 900, tests=(1, 2)),
    "margin": Detector(margin.run, "classes that can win by an unusual margin", margin.STARTS * margin.STEPS),
    "u-red": Detector(baselines.uniform, "faint triggers that work from every class", 550, needs_images=True),
    "p-red": Detector(baselines.pairwise, "faint triggers from one class", 2500, needs_images=True),
}
WITH_IMAGES = ("graph", "additive", "patch")
WITHOUT_IMAGES = ("graph", "margin", "patch")
