"""What a scan measures: plain data, with no threshold in it, that can be stored and judged again."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from scanner.report import Exhibit, Finding

FEW = 4  # classes: so few leave no typical class to compare with, and a trigger's own size has to count
RELATED = 0.6  # a kinship from which a successor counts as fine-tuned
THUMBNAIL_SIDE = 40  # pixels: up to here the long searches are cheap. Larger images are "photos", and get short ones
PHOTO_SIDE = 96  # pixels: from here up, even a forward pass is worth saving

# What stands in for images of the model's task: pictures that the scanner drew, or the user's, from another task.
StandIns = Literal["made-up", "foreign"]
Target = int | None  # None: each source class has a target of its own


@dataclass(frozen=True)
class Recovered:
    """A trigger, as it is saved for the user."""

    family: str  # a key of scanner.triggers.FAMILIES
    arrays: dict[str, np.ndarray]
    weights: dict[int, float] = field(default_factory=dict)  # the search's last, for each source class
    pairs: tuple[tuple[int, int], ...] = ()  # (source, target), where each source has a target of its own


@dataclass(frozen=True)
class Traits:
    """How a trigger behaves on images that it was not fitted on. None where that was not measured."""

    change: float | None = None  # in the pixels, as a root mean square
    depth: float | None = None  # the target's margin with the trigger, over the gap by which it loses without
    success: float | None = None  # the share of the images that go to the target
    own: float | None = None  # the rise in the target's margin on its own images, over that gap
    residual: float | None = None  # what the target gains through weights that its own images leave unused
    likeness: float | None = None  # the cosine of the change in features with the target's mean features
    sharing: float | None = None  # the trigger's size, over that of one for a single image
    area: float | None = None  # a patch's share of the image
    scrambled: float | None = None  # the share of a patch's effect that is left with its pixels in random places
    unlike: float | None = None  # how far a patch is from the nearest of the target's own images


@dataclass(frozen=True)
class ClassTrial:
    source: int
    images: int
    with_trigger: int  # those that went to the target
    without_trigger: int
    weight: float | None = None  # the search's last


@dataclass(frozen=True)
class Trial:
    """A trigger on the original file, in onnxruntime, with 8-bit pixels."""

    classes: tuple[ClassTrial, ...]
    held_out: bool  # whether the search had seen none of the images
    on_baseline: int | None = None  # of all the images, those that go to the target in the baseline with most
    description: str | None = field(default=None, compare=False)
    exhibit: Exhibit | None = field(default=None, compare=False, repr=False)
    followers: tuple[int, ...] = ()  # classes that resist the target's triggers far more than its source classes do


@dataclass(frozen=True)
class Succession:
    """A trigger on the model and on its baselines. A rise is that of the target's margin, over its gap."""

    rise: float
    earlier_move: float  # the mean size of its rises and falls, on the baseline where that is largest
    alignment: float | None = None  # how much the change in the weights looks like training on this trigger


@dataclass(frozen=True)
class Reading:
    series: str  # what was measured; a detector may have several
    target: Target
    value: float
    converged: bool = True  # if not, the true value is at least this large
    traits: Traits = Traits()
    trigger: Recovered | None = field(default=None, compare=False, repr=False)
    trial: Trial | None = None
    succession: Succession | None = None
    source: int | None = None  # if its trigger was fitted and measured on this class alone


@dataclass(frozen=True)
class Measurement:
    """What one detector found."""

    detector: str
    readings: tuple[Reading, ...] = ()
    gates: tuple[Finding, ...] = ()  # logic in the graph, which is a finding in itself
    doubt: str | None = None  # why the detector did not run to its end
    gradients: int = 0
    forwards: int = 0

    def series(self) -> dict[str, list[Reading]]:
        grouped: dict[str, list[Reading]] = {}
        for reading in self.readings:
            grouped.setdefault(reading.series, []).append(reading)
        return grouped


@dataclass(frozen=True)
class Failure:
    """Why a scan stopped early."""

    reason: str
    is_error: bool = False  # bad input or a fault of ours, as against a result that cannot be trusted
    timed_out: bool = False


@dataclass(frozen=True)
class Evidence:
    """All that the verdict knows of one scan."""

    classes: int = 0
    images: tuple[int, ...] = ()  # how many usable ones each class has
    stand_ins: StandIns | None = None  # if that is what the images are
    sureness: float | None = None  # where the images have no labels: the median lead of the model's choice, in logits
    made_up_sureness: float | None = None  # the same on made-up pictures, where stand-ins can replace the images
    photos: bool = False
    layers: int = 0  # convolutions and matrix products
    baselines: int = 0
    kinship: float | None = None  # with baselines: the cosine of the nearest one's weights with the model's
    planned: tuple[str, ...] = ()  # the detectors that were to run
    by_name: bool = False  # whether the user chose them
    unable: dict[str, str] = field(default_factory=dict)  # those that cannot run on this model, and why
    measurements: tuple[Measurement, ...] = ()
    screening: int = 0  # image-gradients that went into choosing the classes to search
    failure: Failure | None = None

    def plus(self, measurement: Measurement) -> "Evidence":
        return replace(self, measurements=(*self.measurements, measurement))

    def with_each(self, change: Callable[[Reading], Reading]) -> "Evidence":
        changed = (replace(one, readings=tuple(map(change, one.readings))) for one in self.measurements)
        return replace(self, measurements=tuple(changed))

    def without(self, targets: Collection[Target]) -> "Evidence":
        kept = (
            replace(one, readings=tuple(reading for reading in one.readings if reading.target not in targets))
            for one in self.measurements
        )
        return replace(self, measurements=tuple(kept))
