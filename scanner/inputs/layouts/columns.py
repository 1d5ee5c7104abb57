"""Which columns of a table hold the label."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from scanner.errors import InputError
from scanner.inputs.text import as_index, fold

# In order of preference, and without spaces.
_LABELS = (
    *("label", "class", "classid", "classname", "category", "target", "y", "labels", "classes", "targets"),
    *("labelid", "labelname", "labelidx", "labelindex", "classlabel", "classidx", "classindex", "categoryid"),
    *("categoryname", "categories", "finelabel", "finelabels", "groundtruth", "gt", "truth", "truelabel", "ytrue"),
    *("annotation", "choice", "tag", "tags", "species", "breed", "diagnosis", "dx", "emotion", "digit", "level"),
)
SPLIT_HEADINGS = ("split", "set", "dataset", "subset", "usage")
_NEVER = {*SPLIT_HEADINGS, "fold", "kfold", "isvalid", "caption", "unlabeled"}
_SELDOM = {"", "id", "index", "idx", "unnamed:0", "width", "height", "size", "url", "source", "date", "note", "notes"}


@dataclass(frozen=True)
class Labels:
    values: Sequence[str | None]  # for each row; "" where it has none, and None throughout an unlabelled table
    headed: bool  # by a heading that says so, and not just for want of another column
    order: tuple[str, ...] = ()  # of one-hot columns


def squeezed(heading: str) -> str:
    return fold(heading).replace(" ", "")


def label_heading(headings: Sequence[str]) -> int | None:
    names = [squeezed(heading) for heading in headings]
    return next((names.index(word) for word in _LABELS if word in names), None)


def find_labels(heading: list[str], rows: list[list[str]], file_column: int | None, where: str) -> Labels:
    names = [squeezed(cell) for cell in heading] or ["?"] * len(rows[0])
    others = [at for at, name in enumerate(names) if at != file_column and name not in _NEVER]
    if file_column is None:  # beside pixels, an id is no label even for want of another column
        others = [at for at in others if names[at] not in _SELDOM | {"imageid"}]
    if len(others) > 1:
        others = [at for at in others if names[at] not in _SELDOM] or others
    place = label_heading([names[at] for at in others])
    named = None if place is None else others[place]
    hot = _one_hot(rows, others)
    if hot and (named is None or named in hot):
        order = tuple(heading[at] if heading else str(place) for place, at in enumerate(hot))
        marked = ([name for name, at in zip(order, hot, strict=True) if _bit(row[at])] for row in rows)
        return Labels([found[0] if len(found) == 1 else "" for found in marked], True, order)
    if named is None and len(others) > 1:
        listed = f" ({', '.join(repr(heading[at]) for at in others[:6])})" if heading else ""
        raise InputError(f"{where} has several columns that could be the label{listed}. Head the right one `label`.")
    if not others:
        return Labels([None] * len(rows), False)
    column = others[0] if named is None else named
    return Labels([_label(row[column]) for row in rows], named is not None)


def _label(cell: str) -> str:
    number = as_index(cell)
    return cell if number is None else str(number)


@lru_cache(1024)
def _bit(cell: str) -> int | None:
    number = {"true": 1, "false": 0, "": 0}.get(cell.lower(), as_index(cell))
    return number if number in (0, 1) else None


def _one_hot(rows: list[list[str]], columns: list[int]) -> list[int]:
    """The columns that are nearly all zeros and ones, if most rows have a single one among them."""
    bits = [at for at in columns if sum(_bit(row[at]) is not None for row in rows) >= 0.75 * len(rows)]
    if len(bits) < 2:
        return []
    single = sum(sum(_bit(row[at]) or 0 for at in bits) == 1 for row in rows)
    return bits if single >= 0.7 * len(rows) else []
