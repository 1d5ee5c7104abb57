"""One trigger family a file: how it is stamped, saved and described, its ready-made triggers, and its search state."""

from collections.abc import Iterator

import torch
from torch import Tensor

from scanner.evidence import Recovered
from scanner.triggers import additive, colour, edit, halves, patch, warp, wave
from scanner.triggers.base import Rng, Shape

# A family in this table is saved, replayed and described, and `probe` tries its ready-made triggers in this order.
FAMILIES = {
    family.name: family
    for family in (
        patch.FAMILY,
        additive.FAMILY,
        wave.FAMILY,
        colour.FAMILY,
        warp.FAMILY,
        edit.FAMILY,
        halves.FAMILY,
    )
}


def ready_made(shape: Shape, rng: Rng) -> Iterator[tuple[str, Recovered]]:
    """Those of every family, each with its kind."""
    for family in FAMILIES.values():
        for kind, triggers in family.ready_made.items():
            for arrays in triggers(shape, rng):
                yield kind, family.recovered(arrays)


def stamp(trigger: Recovered, x: Tensor) -> Tensor:
    """`x` is (image, C, H, W)."""
    arrays = {name: torch.from_numpy(value)[None].to(x.device) for name, value in trigger.arrays.items()}
    return FAMILIES[trigger.family].apply(arrays, x[None])[0]


def describe(trigger: Recovered) -> str:
    return FAMILIES[trigger.family].describe(trigger.arrays)
