"""Which clean networks a signal is compared with. What is natural in one kind would be a backdoor in another."""

from collections.abc import Sequence

from scanner.evidence import FEW, RELATED, Evidence
from scanner.verdict.features import Signal, group

# kind -> its networks, for a reader. A scan's first kind here is its main one.
NETWORKS = {
    "deep": "deep photo networks",
    "shallow": "shallow photo networks",
    "thumbnails": "classifiers of small images",
    "few": "classifiers of small images into two to four classes",
    "searched photos": "fine-tuned photo networks of our own",
    "fine-tuned": "fine-tuned successors",
    "retrained photos": "retrained successors of photo networks",
    "retrained thumbnails": "retrained successors of small-image networks",
}
WITHOUT_IMAGES = {"made-up": "with no images", "foreign": "with foreign images"}
NETWORKS |= {
    f"{kind}, {origin}": f"{NETWORKS[kind]} scanned {how}"
    for origin, how in WITHOUT_IMAGES.items()
    for kind in ("deep", "shallow", "thumbnails", "few")
}
SUCCESSORS = ("fine-tuned", "retrained photos", "retrained thumbnails")

_DEEP = 14  # layers: VGG-16 and every pretrained backbone have more, and the CNNs that people train anew have fewer


def by_kind(signals: Sequence[Signal], evidence: Evidence) -> dict[str, list[Signal]]:
    found: dict[str, list[Signal]] = {kind: [] for kind in NETWORKS}
    for signal in signals:
        kind = _kind(signal.series, evidence)
        found.setdefault(f"{kind}, {evidence.stand_ins}" if evidence.stand_ins else kind, []).append(signal)
    return {kind: alike for kind, alike in found.items() if alike}


def _kind(series: str, evidence: Evidence) -> str:
    if group(series) == "change":
        if (evidence.kinship or 0) >= RELATED:
            return "fine-tuned"
        return "retrained photos" if evidence.photos else "retrained thumbnails"
    if group(series) == "rise":
        return "deep" if evidence.layers >= _DEEP else "shallow"
    if series.endswith("/photo"):
        return "searched photos"
    return "few" if evidence.classes <= FEW else "thumbnails"
