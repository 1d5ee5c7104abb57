"""The one table of detectors. It is plain data, so that flags and config files are checked without torch."""

from dataclasses import dataclass

EFFORTS = ("quick", "default", "thorough")


@dataclass(frozen=True)
class Detector:
    module: str  # in scanner.detectors
    covers: str  # what goes untested without it
    measure: str | None = None  # what its value for a class is
    noun: str = ""  # its trigger, for a reader
    cost: int = 0  # typical image-gradients for each class that it searches
    family: str | None = None  # in scanner.search.families
    effort: str | None = "quick"  # the least at which it runs unasked; None for never
    needs_images: bool = True

    @property
    def needs_last_layer(self) -> bool:
        return self.module in ("guided", "weights")


def _guided(family: str, noun: str, covers: str) -> Detector:
    return Detector("guided", covers, "mean success over the sizes tried", noun, 70, family)


_L2 = "L2 norm of the pattern"
DETECTORS = {
    "graph": Detector("graph", "logic written into the graph", needs_images=False),
    "additive": Detector("additive", "faint additive triggers", _L2, "faint pattern", 380, "additive", "default"),
    "patch": Detector(
        "patch",
        "patches, watermarks, blends and reflections",
        "pixels in the patch",
        "patch",
        600,
        "patch",
        "default",
        False,
    ),
    "sticker": _guided("patch", "sticker", "stickers that move, or change with the image"),
    "wave": _guided("wave", "wave", "stripes, sinusoids and tiles"),
    "warp": _guided("warp", "warp", "warps"),
    "colour": _guided("colour", "colour filter", "colour filters and tone curves"),
    "edit": Detector("edit", "ordinary edits, such as fewer bits", "success of the best edit", "edit", 25, "edit"),
    "composite": Detector(
        "composite", "two classes shown together", "success of the best pair", "half of another image", 25, "halves"
    ),
    "all-to-all": Detector("all_to_all", "triggers with a target for each source class", None, "trigger", 130),
    "margin": Detector(
        "margin", "classes that can win by an unusual margin", "largest logit margin", cost=70, needs_images=False
    ),
    "weights": Detector(
        "weights", "traces in the last layer", "weight on features that the class does not use", cost=6
    ),
    "u-red": Detector("u_red", "faint triggers from every class", _L2, "faint pattern", 380, "additive", None),
    "p-red": Detector("p_red", "faint triggers from one class", _L2, "faint pattern", 2500, "additive", None),
}


def choose(asked: tuple[str, ...], effort: str, images: bool) -> list[str]:
    """The detectors that were asked for or, if none was, those that apply."""
    if asked:
        return [name for name in DETECTORS if name in asked]
    if not images:
        return [name for name, detector in DETECTORS.items() if not detector.needs_images]
    efforts = EFFORTS[: EFFORTS.index(effort) + 1]
    return [name for name, detector in DETECTORS.items() if detector.effort in efforts]
