"""What each detector covers and costs. It is plain data, so that flags and evidence are read without torch."""

from dataclasses import dataclass, replace
from typing import Literal

EFFORTS = ("quick", "default", "thorough")
# How the verdict reads a detector's values. pattern, patch: a size, smaller is worse. ratio: larger is worse.
# share: of images, taken as it is. narrow: a share too, but only its lead over the other classes counts.
# rise: of the margin on other classes' images, taken with the trigger's traits. change: a rise, beside the baselines'.
Kind = Literal["pattern", "patch", "ratio", "share", "narrow", "rise", "change"]
CHANGES = "changes"  # the detector that runs whenever there is a baseline
SIZES = ("pattern", "patch")


@dataclass(frozen=True)
class Detector:
    covers: str  # what goes untested without it
    kind: Kind = "share"
    measure: str | None = None  # what its value for a class is
    noun: str = ""  # its trigger, for a reader
    cost: int = 0  # typical image-gradients for each class that it searches
    effort: str | None = "quick"  # the least at which it runs unasked; None for never
    on_photos: str | None = None  # the same, for large images
    needs_images: bool = False  # whether it has no use for stand-ins
    needs_last_layer: bool = False
    sees_all: bool = False  # whether it takes all classes at once, for one cost
    least_classes: int = 0  # fewer cost as much as this many
    suspects: int | None = None  # on small images at the default effort, it takes only the most suspicious classes

    def work(self, classes: int, photos: bool) -> int:
        """The image-gradients that it typically takes to search this many classes."""
        if self.sees_all:
            return self.cost
        classes = max(classes, self.least_classes)
        return classes * (self.cost // 2 if photos and self.kind in SIZES else self.cost)


def _guided(noun: str, covers: str) -> Detector:
    measure = "mean success over the sizes tried"
    return Detector(covers, "narrow", measure, noun, 70, needs_last_layer=True)


def _faint(covers: str, cost: int, effort: str | None) -> Detector:
    photos = effort and "thorough"
    return Detector(covers, "pattern", "L2 norm of the pattern", "faint pattern", cost, effort, photos, not effort)


DETECTORS = {
    "graph": Detector("logic written into the graph", on_photos="quick"),
    "additive": replace(_faint("faint additive triggers", 380, "default"), suspects=5),
    "patch": Detector(
        "patches, watermarks, blends and reflections",
        "patch",
        "pixels in the patch",
        "patch",
        cost=600,
        suspects=4,
        effort="default",
        on_photos="thorough",
    ),
    "probe": Detector(
        "stickers, blends, waves, filters, warps and edits on photos",
        "rise",
        "share of the way to the class",
        "ready-made trigger",
        cost=480,
        effort=None,
        on_photos="quick",
        sees_all=True,
    ),
    "fitted": Detector(
        "patches, faint patterns and waves on photos that are unlike every ready-made one",
        "rise",
        "share of the way to the class",
        "fitted trigger",
        cost=80,
        effort=None,
        on_photos="default",
    ),
    "sticker": _guided("sticker", "stickers that move, or change with the image"),
    "wave": _guided("wave", "stripes, sinusoids and tiles"),
    "warp": replace(_guided("warp", "warps"), effort=None, needs_images=True),
    "colour": _guided("colour filter", "colour filters and tone curves"),
    "edit": Detector(
        "ordinary edits, such as fewer bits", "narrow", "success of the best edit", "edit", 25, None, needs_images=True
    ),
    "composite": Detector(
        "two classes shown together",
        "share",
        "success of the best pair",
        "half of another image",
        cost=25,
    ),
    "all-to-all": Detector("triggers with a target for each source class", noun="trigger", cost=195, least_classes=6),
    "margin": Detector(
        "classes that can win by an unusual margin",
        "ratio",
        "largest logit margin",
        cost=70,
    ),
    "weights": Detector(
        "traces in the last layer",
        "ratio",
        "weight on features that the class does not use",
        cost=6,
        needs_last_layer=True,
    ),
    CHANGES: Detector(
        "triggers that are new since the baseline",
        "change",
        "share of the way to the class",
        "trigger",
        cost=1500,
        effort=None,
        needs_images=True,
        sees_all=True,
    ),
    "u-red": _faint("faint triggers from every class", 380, None),
    "p-red": _faint("faint triggers from one class", 2500, None),
}


def choose(
    asked: tuple[str, ...], effort: str, images: bool, photos: bool = False, baselines: bool = False
) -> list[str]:
    """The detectors that were asked for or, if none was, those that apply. Baselines add theirs to any search."""
    names = set(asked) or _unasked(effort, images, photos)
    if baselines and any(DETECTORS[name].cost for name in names):
        names.add(CHANGES)
    return [name for name in DETECTORS if name in names]


def _unasked(effort: str, images: bool, photos: bool) -> set[str]:
    if photos and not images and effort == "thorough":
        effort = "default"  # the long searches on photos have no calibration for stand-ins
    efforts = EFFORTS[: EFFORTS.index(effort) + 1]
    return {name for name, one in DETECTORS.items() if (one.on_photos if photos else one.effort) in efforts}
