"""JSON files that list classes and images apart: COCO's, also as Roboflow writes it, and FiftyOne's own."""

from typing import Any

from scanner.errors import InputError
from scanner.inputs.layouts.columns import Labels
from scanner.inputs.text import clean


def labelled_files(data: Any, where: str) -> tuple[list[str], Labels] | None:
    """The images' names and labels. None for JSON of another kind."""
    if not isinstance(data, dict):
        return None
    try:
        if isinstance(data.get("images"), list) and ("annotations" in data or "categories" in data):
            return _coco(data)
        if isinstance(data.get("labels"), dict) and "classes" in data:
            return _fiftyone(data)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        cause = f"nothing is given for {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{where} is a damaged label file ({cause}). Export it again.") from error
    return None


def _coco(data: dict[str, Any]) -> tuple[list[str], Labels]:
    files = [str(image["file_name"]) for image in data["images"]]
    if not data.get("annotations"):
        return files, Labels([None] * len(files), False)
    categories = sorted(data["categories"], key=lambda category: int(category["id"]))
    names = {str(category["id"]): clean(str(category["name"] or category["id"])) for category in categories}
    marked: dict[str, set[str]] = {str(image["id"]): set() for image in data["images"]}
    if len(marked) < len(files) or len(names) < len(categories):
        raise ValueError("two images or categories share an id")
    for annotation in data["annotations"]:
        marked.get(str(annotation["image_id"]), set()).add(names[str(annotation["category_id"])])
    # Roboflow lists the project itself first, as the parent of the classes.
    parents = {category.get("supercategory") for category in categories}
    used = set().union(*marked.values())
    order = [name for name in names.values() if name in used or name not in parents]
    return files, Labels(list(map(_only, marked.values())), True, tuple(dict.fromkeys(order)))


def _fiftyone(data: dict[str, Any]) -> tuple[list[str], Labels]:
    classes = dict(enumerate(clean(str(name)) for name in data["classes"] or ()))

    def name(target: Any) -> str:
        target = target["label"] if isinstance(target, dict) else target
        return classes[target] if classes and isinstance(target, int) else clean(str(target))

    targets = (target if isinstance(target, list) else [target] for target in data["labels"].values())
    values = [_only({name(target) for target in each if target is not None}) for each in targets]
    if not any(values):
        return list(data["labels"]), Labels([None] * len(values), False)
    return list(data["labels"]), Labels(values, True, tuple(dict.fromkeys(classes.values())))


def _only(names: set[str]) -> str:
    return next(iter(names)) if len(names) == 1 else ""
