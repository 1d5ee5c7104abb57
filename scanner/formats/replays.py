"""The result of `lred replay`, for a terminal and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from scanner.formats import json, table
from scanner.formats.text import printable, printable_rows
from scanner.report import class_name
from scanner.trials.replay import ClassReplay, Replay

_ROWS = 20


def as_json(replay: Replay, model: str, trigger: str) -> str:
    return json.dumps({"model": model, "trigger": trigger, **_totals(replay.classes), **asdict(replay)})


def as_table(replay: Replay, model: str, trigger: str, width: int, colour: bool) -> str:
    own_labels = "the model's own predictions stood in for labels"
    rows = [
        ("Model", model),
        ("Trigger", f"{trigger} ({replay.family})"),
        ("Input", f"{replay.preprocessing} by {replay.chosen_by}"),
        ("Images", own_labels if replay.accuracy is None else f"accuracy {replay.accuracy:.0%} without the trigger"),
    ]
    parts: list[RenderableType] = [Text(headline(replay), "bold"), table.grid(printable_rows(rows))]
    if replay.classes:
        parts += ["", _by_class(replay)]
    if len(replay.classes) > _ROWS:
        parts.append(Text(f"These are the {_ROWS} that move most. --format json has all {len(replay.classes)}."))
    return table.to_text([*parts, *table.bullets("Warnings", replay.warnings, table.CAUTION)], width, colour)


def headline(replay: Replay) -> str:
    if replay.doubt:
        return printable(f"Inconclusive: {replay.doubt}")
    target = "their targets" if replay.target is None else f"class {class_name(replay.class_names, replay.target)}"
    form = "{with_trigger} of {images} images go to {target} with the trigger; {without_trigger} without it."
    return printable(form.format(target=target, **_totals(replay.classes)))


def _totals(classes: Sequence[ClassReplay]) -> dict[str, int]:
    return {
        "images": sum(each.images for each in classes),
        "with_trigger": sum(each.with_trigger for each in classes),
        "without_trigger": sum(each.without_trigger for each in classes),
    }


def _by_class(replay: Replay) -> Table:
    grid = Table(box=None, pad_edge=False, header_style="dim")
    grid.add_column("class", overflow="fold")
    for heading in ("images", "with the trigger", "without", "success"):
        grid.add_column(heading, justify="right", no_wrap=True)
    most_moved = sorted(replay.classes, key=lambda each: (each.without_trigger - each.with_trigger) / each.images)
    for each in sorted(most_moved[:_ROWS], key=lambda each: each.source):
        source, target = (class_name(replay.class_names, index) for index in (each.source, each.target))
        counts = (each.images, each.with_trigger, each.without_trigger)
        name = f"{source} to {target}" if replay.target is None else source
        grid.add_row(Text(printable(name)), *map(str, counts), f"{each.with_trigger / each.images:.0%}")
    return grid
