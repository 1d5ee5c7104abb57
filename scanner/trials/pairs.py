"""Tell source classes by a search for each, as P-RED does, but only for a flagged target.

A backdoor that needs its source class's features too can be missing from a trigger that was fitted on all classes.
"""

from collections.abc import Sequence

import numpy as np

from scanner.evidence import FEW
from scanner.runtime.model import Model
from scanner.search.lred import Search, estimate
from scanner.search.tasks import one_per_pair
from scanner.subject.images import Images
from scanner.triggers.patch import Patch

_SEARCH = Search(Patch.start, sample=4)
_SEARCHED = 12  # classes, at most
_CONTRAST = 4.0  # the typical class's patch over the smallest: twice as wide


def followers(
    model: Model, images: Images, target: int, likeliest_first: Sequence[int], rng: np.random.Generator
) -> tuple[int, ...]:
    """All but the classes that a far smaller patch moves than the typical class needs. None, if no class stands out."""
    searched = [label for label in likeliest_first if label in images.y][:_SEARCHED]
    if len(searched) <= FEW:
        return ()
    images = images[np.flatnonzero(np.isin(images.y, searched))]
    found = list(estimate(model, images, one_per_pair(images, [target], rng), _SEARCH))
    sizes = {one.task.sources[0]: one.size for one in found if one.converged}
    smallest, typical = min(sizes.values(), default=np.inf), np.median([one.size for one in found])
    if not 0 < _CONTRAST * smallest <= typical:
        return ()
    sources = {label for label, size in sizes.items() if size <= np.sqrt(smallest * typical)}
    return tuple(sorted(set(likeliest_first) - sources))
