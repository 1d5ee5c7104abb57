"""Which output index an image's label stands for. In doubt, every way is returned for the model to try."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from scanner.errors import InputError
from scanner.inputs.name_rows import Names, Reading, is_background
from scanner.inputs.text import as_index, clean, fold

_WORDNET = re.compile(r"n\d{8}")


@dataclass(frozen=True)
class Assignment:
    indices: dict[str, int]
    how: str
    reading: Reading | None = None
    likely: bool = True  # if not, it is taken only when the model's predictions clearly favour it


@dataclass(frozen=True)
class ImageLabels:
    found: Collection[str]
    order: Sequence[str] = ()  # the set's own order, where it states one
    empty: Sequence[str] = ()  # folders without images


def assignments(labels: ImageLabels, classes: int, readings: Sequence[Reading], strict: bool) -> list[Assignment]:
    """The different ways to map the labels to output indices, the likeliest first.

    `strict` says that the user gave the names, so a label that is not among them is a mistake.
    """
    ways: list[Assignment] = []
    errors = []
    named: Sequence[Reading | None] = readings
    for reading in named or [None]:
        try:
            for indices, how, likely in _ways(labels, classes, reading.names if reading else [], strict):
                how = f"{reading.how}, and {how}" if reading and len(readings) > 1 else how
                ways.append(Assignment({label: indices[label] for label in labels.found}, how, reading, likely))
        except InputError as error:
            errors.append(error)
    if not ways:
        raise errors[0]
    distinct: list[Assignment] = []
    for way in sorted(ways, key=lambda way: not way.likely):
        if all(way.indices != known.indices for known in distinct):
            distinct.append(way)
    return distinct


def _ways(labels: ImageLabels, classes: int, names: Names, strict: bool) -> Iterator[tuple[dict[str, int], str, bool]]:
    found = sorted(labels.found)
    matches = _matches(found, names)
    unknown = [label for label in found if not matches[label]]
    if not unknown and all(len(matches[label]) == 1 for label in found):
        yield {label: matches[label][0] for label in found}, "labels are matched by name", True
    elif not unknown:
        yield {label: matches[label][0] for label in found}, "labels are matched to the first class of their name", True
        yield {label: matches[label][-1] for label in found}, "labels are matched to the last class of their name", True
    others = list(_by_position(labels, classes, names, sortable=not strict or all(map(_WORDNET.fullmatch, found))))
    if unknown and not others:
        raise _unmatched(found, unknown, classes, strict)
    for rank, (indices, how) in enumerate(others):
        if unknown or labels.order or as_index(found[0]) is not None:
            yield indices, how, bool(unknown) and rank == 0


def _matches(labels: list[str], names: Names) -> dict[str, list[int]]:
    """The classes that each label names. The closest kind of match wins: exact, then case-blind, then in part."""
    forms: list[Callable[[str], list[str]]] = [
        lambda name: [clean(name)],
        lambda name: [re.sub(r"[\s_/-]+", " ", clean(name))],
        lambda name: [fold(name)],
        lambda name: [fold(name.split(",")[0])],
        lambda name: [str(number)] if (number := as_index(name)) is not None else _loosely(name),
    ]
    matches: dict[str, list[int]] = {label: [] for label in labels}
    for form in forms:
        known: dict[str, list[int]] = {}
        for index, aliases in enumerate(names):
            for key in {key for alias in aliases for key in form(alias)}:
                known.setdefault(key, []).append(index)
        for label in labels:
            matches[label] = matches[label] or next((known[key] for key in form(label) if key in known), [])
    return matches


def _loosely(name: str) -> list[str]:
    """Without punctuation, and without a number in front: `001.Black_footed_Albatross`, `n01440764-tench`."""
    numbered = re.fullmatch(r"(n\d{8}|\d+)[\W_]+(\D.*)", name)
    parts = [name, *([numbered[2]] if numbered else []), *_WORDNET.findall(name[:9])]
    return [key for part in parts if (key := re.sub(r"[\W_]+", "", fold(part))) and not key.isdigit()]


def _by_position(
    labels: ImageLabels, classes: int, names: Names, sortable: bool
) -> Iterator[tuple[dict[str, int], str]]:
    found = sorted(labels.found)
    if not found:
        return
    spare = int(classes == 1001 or bool(names and is_background(names[0])))  # a first class that has no images
    if labels.order and classes - len(labels.order) in (0, spare):
        yield _counted(labels.order, classes), "the classes are in the image set's own order"
    numbers = {label: number for label in found if (number := as_index(label)) is not None}
    if len(numbers) == len(found):
        if max(numbers.values()) < classes:
            yield numbers, "the labels are indices"
        if min(numbers.values()) > 0 and max(numbers.values()) <= classes:
            yield {label: number - 1 for label, number in numbers.items()}, "the labels count from 1"
        if max(numbers.values()) == classes - 2:
            yield {label: number + 1 for label, number in numbers.items()}, "the model's first class is a background"
    elif not sortable:
        return
    for every in (found, sorted([*found, *labels.empty])):
        if classes - len(every) in (0, spare):
            orders = {
                "the classes are in sorted order": every,
                "the classes are in order of number": sorted(every, key=_naturally),
                "the classes are in sorted order, whatever their case": sorted(every, key=str.lower),
            }
            for how in sorted(orders, key=lambda how: len(numbers) == len(found) and "number" not in how):
                yield _counted(orders[how], classes), how
    spellings = {label: re.sub(r"[ .]+$", "", fold(label)) for label in found}
    if len(set(spellings.values())) == classes < len(found):
        merged = _counted(sorted(set(spellings.values())), classes)
        yield {label: merged[spellings[label]] for label in found}, "the classes are in sorted order, however spelled"


def _counted(labels: Sequence[str], classes: int) -> dict[str, int]:
    """The labels as the last of the classes."""
    return {label: index for index, label in enumerate(labels, classes - len(labels))}


def _naturally(label: str) -> str:
    return re.sub(r"\d+", lambda found: found[0].zfill(20), label)


def _unmatched(found: list[str], unknown: list[str], classes: int, strict: bool) -> InputError:
    numbers = [number for number in map(as_index, found) if number is not None]
    if len(numbers) == len(found):
        return InputError(
            f"the images have class {max(numbers)}, but the model's classes are 0 to {classes - 1}. "
            "Use images from the model's own task."
        )
    if strict:
        return InputError(f"the images' class {unknown[0]!r} is not in the labels file. Rename one of the two.")
    return InputError(
        f"the images have {len(found)} named classes ({', '.join(map(repr, found[:3]))}{', ...' if found[3:] else ''}) "
        f"and the model has {classes}, so their order is unknown. Give --labels, or name the folders by class index."
    )
