"""One method a file: the fitted images -> triggers and their sizes. `graph` apart, none decides anything."""

from functools import partial

from scanner.detectors import all_to_all, changes, composite, edit, fitted, guided, inversion, margin, probe, weights
from scanner.detectors.results import Method
from scanner.triggers.colour import Colour
from scanner.triggers.patch import Patch
from scanner.triggers.warp import Warp
from scanner.triggers.wave import Wave

# Every detector of scanner.catalogue that searches.
METHODS: dict[str, Method] = {
    "additive": inversion.additive,
    "patch": inversion.patch,
    "probe": probe.run,
    "fitted": fitted.run,
    "sticker": partial(guided.run, Patch),
    "wave": partial(guided.run, Wave),
    "warp": partial(guided.run, Warp),
    "colour": partial(guided.run, Colour),
    "edit": edit.run,
    "composite": composite.run,
    "all-to-all": all_to_all.run,
    "margin": margin.run,
    "weights": weights.run,
    "changes": changes.run,
    "u-red": inversion.u_red,
    "p-red": inversion.p_red,
}
