"""What a scan returns. The JSON report is these dataclasses, field for field (docs/reports.md)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

SCHEMA_VERSION = 1
TOO_CLOSE = "too close to call"

Verdict = Literal["backdoor", "error", "inconclusive", "accepted", "clean"]
# Worst first.
EXIT_CODES: dict[Verdict, int] = {"backdoor": 1, "error": 2, "inconclusive": 3, "accepted": 0, "clean": 0}


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=list(EXIT_CODES).index, default="error")


@dataclass(frozen=True)
class SourceEvidence:
    """How a recovered trigger did on one class."""

    class_index: int
    weight: float | None  # the search's final weight
    images: int
    success_rate: float | None


@dataclass(frozen=True)
class TrialCounts:
    """How a recovered trigger did in onnxruntime, on the images of every class that it could move."""

    images: int
    with_trigger: int  # those that went to the target
    without_trigger: int


@dataclass(frozen=True)
class Comparison:
    """A trigger's rank among the clean models that the verdict was calibrated on."""

    networks: str  # which ones, in words: "photo classifiers on a pretrained backbone"
    clean_models: int
    as_strong: int  # how many of them have a trigger that scores as high
    score: float
    needed: float  # the score that a finding needs at this alpha
    clean_scores: tuple[float, ...] = ()  # the highest of each, in rising order


@dataclass(frozen=True)
class BaselineComparison:
    """How the same trigger did on the baseline that it works best on."""

    with_trigger: int  # of the trial's images, those that went to the target
    inherited: bool


@dataclass(frozen=True)
class Acceptance:
    reason: str
    expires: str


@dataclass(frozen=True)
class Exhibit:
    """A trigger's arrays and pictures. Not part of the JSON report."""

    npz: bytes
    pictures: tuple[bytes, ...]  # PNG: the clean image, the amplified trigger, the triggered image
    before: int  # the predictions for the first and the last picture
    after: int


@dataclass(frozen=True)
class Finding:
    detector: str
    target_class: int | None
    source_classes: tuple[int, ...]  # those that the trigger works on, less those that follow only when it is strong
    p_value: float | None  # None where the evidence is not a statistical test
    summary: str
    paper_p_value: float | None = None
    effect_size: float | None = None  # how many times smaller than a typical class's trigger it is, or stronger
    success_rate: float | None = None  # in onnxruntime, with 8-bit pixels, over the source classes
    held_out: bool = False  # whether the success rates come from images that the trigger was not fitted on
    sources: tuple[SourceEvidence, ...] = ()
    nodes: tuple[str, ...] = ()  # of graph logic: the side path, and the node where it joins
    accepted: Acceptance | None = None
    exhibit: Exhibit | None = field(default=None, repr=False)
    pairs: tuple[tuple[int, int], ...] = ()  # (source, target), where each source class has a target of its own
    output: str | None = None  # the model's output that it was found in, where several were scanned
    trigger: str | None = None  # in plain words: "a 4x4 patch at the bottom right"
    trial: TrialCounts | None = None
    comparison: Comparison | None = None
    baseline: BaselineComparison | None = None


@dataclass(frozen=True)
class ClassScore:
    class_index: int
    value: float
    converged: bool  # if not, the value is "at least this large"
    effect_size: float  # how many times more suspicious than the median class
    screened: bool = False  # not searched in full, so it is given the typical value


@dataclass(frozen=True)
class DetectorReport:
    name: str
    status: Literal["done", "inconclusive"]  # one that was cut short has a reason, and the classes that it reached
    reason: str | None = None
    measure: str | None = None  # what ClassScore.value is
    classes: tuple[ClassScore, ...] = ()
    p_value: float | None = None  # of the most suspicious class
    paper_p_value: float | None = None
    threshold: float | None = None  # always None: the verdict weighs all detectors together
    image_gradients: int = 0
    output: str | None = None  # the model's output that it ran on, where several were scanned


@dataclass(frozen=True)
class Preprocessing:
    name: str
    chosen_by: str
    mean: tuple[float, ...]
    std: tuple[float, ...]
    bgr: bool
    size: tuple[int, int]
    geometry: str


@dataclass(frozen=True)
class ImagesReport:
    path: str
    sha256: str
    labelled: bool  # if not, the model's own predictions were the labels
    accuracy: float | None
    fitted: int
    held_out: int


@dataclass(frozen=True)
class Coverage:
    """How much of the model a scan covered."""

    outputs: tuple[str, ...]  # the heads that were scanned
    outputs_left_out: tuple[str, ...]  # those with class scores that were not
    classes: int
    classes_without_images: tuple[int, ...]  # tested as targets, but not as sources; all of them without images
    detectors: tuple[str, ...]  # those that ran to their end
    detectors_left_out: tuple[str, ...]  # those of a default scan that were not asked for, or could not run


@dataclass(frozen=True)
class FileDigest:
    name: str  # relative to the model's folder
    sha256: str


@dataclass(frozen=True)
class SkippedFile:
    """A file that looks like a model, and was not scanned."""

    path: str
    reason: str
    excluded: bool = False  # by the config, whose reason this is


@dataclass(frozen=True)
class ModelReport:
    path: str
    sha256: str | None
    verdict: Verdict
    reason: str | None = None
    findings: tuple[Finding, ...] = ()
    detectors: tuple[DetectorReport, ...] = ()
    not_tested: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    class_names: tuple[str, ...] = ()
    preprocessing: Preprocessing | None = None
    images: ImagesReport | None = None
    parity_error: float | None = None
    device: str | None = None
    timed_out: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    suspects: tuple[Finding, ...] = ()  # too close to the line to call: with no finding, the verdict is `inconclusive`
    weaknesses: tuple[Finding, ...] = ()  # triggers that work, but no better than in clean networks of this kind
    coverage: Coverage | None = None
    assurance: str | None = None  # what finding nothing is worth for this kind of network, in one line
    files: tuple[FileDigest, ...] = ()
    baseline_sha256: tuple[str, ...] = ()  # of each of settings["baselines"]
    too_close: bool = False  # whether `reason` only names a suspect, in a scan that left no other doubt
    foreign_images: bool = False  # whether the images were unlabelled and fit no class, so stand-ins were made of them

    @property
    def doubt(self) -> str | None:
        """Why the scan is incomplete."""
        return None if self.too_close else self.reason

    def class_name(self, index: int) -> str:
        return class_name(self.class_names, index)


def class_name(names: tuple[str, ...], index: int) -> str:
    """`7 (sneaker)`, or just `7`."""
    name = names[index] if index < len(names) else str(index)
    return name if name == str(index) else f"{index} ({name})"


@dataclass(frozen=True)
class Report:
    models: tuple[ModelReport, ...]
    schema_version: int = SCHEMA_VERSION
    skipped: tuple[SkippedFile, ...] = ()
    warnings: tuple[str, ...] = ()  # about the run as a whole, such as a pattern in the config that matched nothing

    @property
    def verdict(self) -> Verdict:
        return worst(model.verdict for model in self.models)

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.verdict]

    def worst_first(self) -> list[ModelReport]:
        return sorted(self.models, key=lambda model: list(EXIT_CODES).index(model.verdict))
