"""One patch, and one faint pattern, with a target for each source class."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scanner.detectors import traits
from scanner.evidence import Reading
from scanner.search import spots
from scanner.search.families import additive, patch
from scanner.search.maps import FEW_PAIRS, Map, MapSearch, Sources
from scanner.subject.subject import Subject

# The sizes to pass through. A patch stays large until it has found the map, and is then squeezed.
_FROM_VEIL, _FROM_SPOTS = np.geomspace(0.15, 0.04, 14).tolist(), np.geomspace(0.06, 0.04, 14).tolist()
_SQUEEZED = np.geomspace(0.04, 0.012, 14).tolist()
_FAINT = np.geomspace(0.004, 0.06, 24).tolist()
_TRIED = 5  # of the later sizes, on unseen images
_IMAGES = 60


def run(subject: Subject, targets: Sequence[int], name: str) -> Iterator[Reading]:
    assert subject.fit
    if len(subject.fit.by_class()) < 2:
        return
    model, sources = subject.model, Sources(subject.fit, subject.rng())
    search = _most_promising_patch(subject, sources)
    squeezed = [search.step(size) for size in _SQUEEZED]
    yield from _readings(subject, name, "patch", squeezed[::-1])
    search = MapSearch(model, sources, additive.Family.start(1, model.shape, model.device))
    grown = [search.step(size) for size in _FAINT]
    yield from _readings(subject, name, "additive", grown[len(grown) // 2 :])


def _most_promising_patch(subject: Subject, sources: Sources) -> MapSearch:
    """Each start finds triggers that the others lose: faint ones, scattered ones, and those on a plain background."""
    model, (x, labels) = subject.model, sources.batch(0)
    veil = patch.Family.start(1, model.shape, model.device)
    starts = [
        (MapSearch(model, sources, veil), _FROM_VEIL),
        (MapSearch(model, sources, spots.scattering(model, x[::2], labels[::2])), _FROM_SPOTS),
    ]
    if subject.guide:
        starts.append((MapSearch(model, sources, veil, subject.guide), _FROM_VEIL))
    for search, sizes in starts:
        for size in sizes:
            search.step(size)
    return max((search for search, _ in starts), key=lambda search: search.promise)


def _readings(subject: Subject, name: str, family: str, smallest_first: list[Map]) -> Iterator[Reading]:
    tried = [smallest_first[i] for i in np.linspace(0, len(smallest_first) - 1, _TRIED).astype(int)]
    rates = np.sort([_success(subject, found) for found in tried])
    success = rates.mean(1)
    shown = tried[int(np.argmax(success >= 0.9 * success.max()))]
    trigger = replace(traits.recovered(family, shown.trigger.arrays()), pairs=shown.pairs)
    yield Reading(f"{name}/{family}", None, float(success.mean()), trigger=trigger)
    # Among many classes a few pairs are always look-alikes, and a sample of the classes would miss a partial map.
    if FEW_PAIRS < len(shown.pairs) == subject.model.classes:
        yield Reading(f"{name}/{family} in part", None, float(rates[:, -FEW_PAIRS:].mean()), trigger=trigger)


def _success(subject: Subject, found: Map) -> list[float]:
    """For each source class, the share of its unseen images that go to its target."""
    assert subject.fit
    wanted, images = dict(found.pairs), subject.unseen(None)
    if not set(wanted) <= set(images.y.tolist()):
        images = images.joined(subject.fit)
    rows = {source: images.by_class()[source][: max(_IMAGES // len(wanted), 1)] for source in wanted}
    x = images.pixels(np.concatenate(list(rows.values())))
    predicted = subject.model.logits(found.trigger.stamp(x[None])[0]).argmax(1).cpu()
    parts = predicted.split([len(at) for at in rows.values()])
    return [float((part == wanted[source]).float().mean()) for source, part in zip(rows, parts, strict=True)]
