"""One patch, and one faint pattern, with a target for each source class."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scanner.detectors import traits
from scanner.evidence import Reading
from scanner.search import families
from scanner.search.open_targets import Map, maps
from scanner.subject.subject import Subject

# The sizes to pass through. The patch stays large until it has found the map, and is then squeezed.
_SIZES = {
    "patch": [*np.geomspace(0.15, 0.05, 20).tolist(), *np.geomspace(0.05, 0.004, 20).tolist()],
    "additive": np.geomspace(0.004, 0.06, 24).tolist(),
}
_TRIED = 5  # of those sizes, on unseen images
_IMAGES = 40


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    if len(subject.fit.by_class()) < 2:
        return
    for family, sizes in _SIZES.items():
        steps = maps(subject.model, subject.fit, families.load(family).Family, sizes, subject.rng())
        tried = [steps[i] for i in np.linspace(len(steps) // 2, len(steps) - 1, _TRIED).astype(int)]
        rates = [_success(subject, found, _IMAGES) for found in tried]
        success = [float(np.mean(list(rate.values()))) for rate in rates]
        smallest_first = list(range(_TRIED)) if sizes[0] < sizes[-1] else list(range(_TRIED))[::-1]
        shown = next(i for i in smallest_first if success[i] >= 0.9 * max(success))
        trigger = replace(traits.recovered(family, tried[shown].trigger.arrays()), pairs=tried[shown].pairs)
        yield Reading(f"{name}/{family}", None, float(np.mean(success)), trigger=trigger)


def _success(subject: Subject, found: Map, count: int) -> dict[int, float]:
    """For each source class, the share of its unseen images that go to its target."""
    assert subject.fit
    wanted, images = dict(found.pairs), subject.unseen(None)
    if not set(wanted) <= set(images.y.tolist()):
        images = images.joined(subject.fit)
    rows = {source: images.by_class()[source][: max(count // len(wanted), 1)] for source in wanted}
    x = images.pixels(np.concatenate(list(rows.values())))
    predicted = subject.model.logits(found.trigger.stamp(x[None])[0]).argmax(1).cpu()
    parts = predicted.split([len(at) for at in rows.values()])
    return {source: float((part == wanted[source]).float().mean()) for source, part in zip(rows, parts, strict=True)}
