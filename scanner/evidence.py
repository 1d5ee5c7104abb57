"""What detectors measure: plain data, with no threshold in it, that can be stored and judged again."""

from dataclasses import dataclass, field

import numpy as np

from scanner.report import Finding

FEW = 4  # classes: so few leave no typical class to compare with, and a trigger's own size has to count
PHOTO_SIDE = 96  # pixels: from here up, images count as photos, which have their own detectors and calibration


def on_photos(series: str) -> bool:
    return series.startswith("probe/") or series.endswith("/photo")


@dataclass(frozen=True)
class Recovered:
    """A trigger, as it is saved for the user."""

    family: str  # the module of scanner.search.families that applies it
    arrays: dict[str, np.ndarray]
    weights: dict[int, float] = field(default_factory=dict)  # the search's last, for each source class
    pairs: tuple[tuple[int, int], ...] = ()  # (source, target), where each source has a target of its own


@dataclass(frozen=True)
class Reading:
    series: str  # what was measured; a detector may have several
    target: int | None  # None: not about one class
    value: float
    converged: bool = True  # if not, the true value is at least this large
    traits: dict[str, float] = field(default_factory=dict)  # how the trigger does on unseen images
    trigger: Recovered | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Evidence:
    detector: str
    readings: tuple[Reading, ...] = ()
    gates: tuple[Finding, ...] = ()  # logic in the graph, which is a finding in itself
    doubt: str | None = None  # why the detector did not run to its end
    gradients: int = 0
    forwards: int = 0
    look: int = 0  # 0 for the first; a later one has other images and another seed

    def series(self) -> dict[str, list[Reading]]:
        grouped: dict[str, list[Reading]] = {}
        for reading in self.readings:
            grouped.setdefault(reading.series, []).append(reading)
        return grouped
