"""How much of a model a scan covered, in words."""

from collections.abc import Sequence

from scanner.formats.text import counted, listed, printable_rows
from scanner.report import ModelReport

NO_IMAGES, FOREIGN_IMAGES = "no images", "foreign images"


def gaps(model: ModelReport) -> list[str]:
    """What makes the scan partial, in a few words each."""
    if _not_scanned(model):
        return []
    found = [NO_IMAGES] if _without_images(model) else []
    covered = model.coverage
    if covered is None:
        asked = model.settings.get("detectors")
        return [*found, f"only {', '.join(asked)}"] if asked else found
    if covered.outputs_left_out:
        found.append(_share(covered.outputs, covered.outputs_left_out, "output"))
    if model.foreign_images:
        found.append(FOREIGN_IMAGES)
    elif _images_unused(model):
        found.append("no class searched")
    elif covered.classes_without_images and not _without_images(model):
        found.append(f"images for {covered.classes - len(covered.classes_without_images)} of {covered.classes} classes")
    if covered.detectors_left_out:
        found.append(_share(covered.detectors, covered.detectors_left_out, "detector"))
    return found


def _not_scanned(model: ModelReport) -> bool:
    return model.verdict == "error" or not (model.sha256 or model.coverage or model.detectors)


def _without_images(model: ModelReport) -> bool:
    return model.images is None and "images" in model.settings and model.settings["images"] is None


def _images_unused(model: ModelReport) -> bool:
    """Whether a check stopped the scan before it could use the images that it was given."""
    covered = model.coverage
    if not covered or _without_images(model) or model.foreign_images:
        return False
    return 0 < covered.classes == len(covered.classes_without_images)


def _share(done: Sequence[str], left_out: Sequence[str], noun: str) -> str:
    return f"{len(done)} of {counted(len(done) + len(left_out), noun)}"


def _detectors(model: ModelReport) -> Sequence[str]:
    if model.coverage:
        return model.coverage.detectors
    return list(dict.fromkeys(detector.name for detector in model.detectors if detector.status == "done"))


def brief(model: ModelReport) -> str:
    """For the model's row in an overview."""
    if missing := gaps(model):
        return f"partial scan: {', '.join(missing)}"
    if _not_scanned(model) or not _detectors(model):
        return "nothing"
    parts = []
    if covered := model.coverage:
        parts += [counted(len(covered.outputs), "output")] if len(covered.outputs) > 1 else []
        parts.append(counted(covered.classes, "class"))
    return ", ".join([*parts, counted(len(_detectors(model)), "detector")])


def rows(model: ModelReport) -> list[tuple[str, str]]:
    """Which heads, classes, images and detectors, by name."""
    if _not_scanned(model):
        return []
    covered = model.coverage
    return printable_rows(
        [
            ("Outputs", _named(covered.outputs, covered.outputs_left_out) if covered and covered.outputs else None),
            ("Classes", _classes(model)),
            ("Images", _images(model)),
            ("Detectors", _named(_detectors(model), covered.detectors_left_out if covered else ())),
        ]
    )


def _named(done: Sequence[str], left_out: Sequence[str]) -> str:
    return (listed(done, 20) or "none") + (f"; left out: {listed(left_out, 20)}" if left_out else "")


def _classes(model: ModelReport) -> str | None:
    if model.coverage is None:
        return None
    if _images_unused(model):
        return f"{model.coverage.classes}; none was searched for a trigger"
    missing = [model.class_name(index) for index in model.coverage.classes_without_images]
    if not missing or _without_images(model) or model.foreign_images:
        return str(model.coverage.classes)
    return f"{model.coverage.classes}; no images of {listed(missing)}, so a backdoor from these can be missed"


def _images(model: ModelReport) -> str | None:
    if images := model.images:
        if model.foreign_images:
            return f"stand-ins made from {images.path}, which has no labels and may be from another task"
        accuracy = "unlabelled" if images.accuracy is None else f"accuracy {images.accuracy:.0%}"
        used = "not used" if _images_unused(model) else f"{images.fitted} fitted, {images.held_out} held out"
        return f"{used}, {accuracy}, from {images.path}"
    return "none: the scan made up its own inputs" if _without_images(model) else None
