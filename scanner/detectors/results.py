"""What a detector yields. It never sees the held-out images, so it asks for what is to be measured on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from scanner.evidence import Reading, Recovered
from scanner.subject.subject import Given

LEADERS = 3  # classes of each series whose triggers are kept and tried


@dataclass(frozen=True)
class Leader:
    """A reading whose trigger is among the best of its series. The trials add its traits."""

    reading: Reading


@dataclass(frozen=True)
class Candidate:
    """A trigger of a fixed size. Its value is how far it raises the target on unseen images."""

    series: str
    target: int
    trigger: Recovered
    source: int | None = None  # the one class that it is for; None for every other


@dataclass(frozen=True)
class AllToAll:
    """One trigger with a target for each source class, at rising sizes. Its value is its mean success."""

    series: str
    sizes: tuple[Recovered, ...]


Result = Reading | Leader | Candidate | AllToAll
# Called with the classes to search and the detector's name. It yields as it goes, so a time-out loses little.
Method = Callable[[Given, Sequence[int], str], Iterator[Result]]
