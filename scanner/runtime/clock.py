"""Work done so far, the estimate of what is left, and the deadline."""

import statistics
import time
from collections import deque
from collections.abc import Callable

from scanner.errors import OutOfTime

# Called with the stage's name, the share of the scan that is done, and the seconds left if known.
Progress = Callable[[str, float, float | None], None]

FORWARD = 1 / 3  # of an image-gradient, which is the unit of work
_OVERRUN = 0.15  # a stage that is still running has at least this much of its work so far to come


class Clock:
    def __init__(self, timeout: float | None = None, progress: Progress | None = None) -> None:
        self._timeout, self._progress = timeout, progress
        self._start, self._pace = time.monotonic(), _Pace()
        self._stage, self._work, self._expected, self._before, self._total = "loading", 0.0, 0.0, 0.0, 0.0
        self.gradients, self.forwards = 0, 0

    def plan(self, total: float) -> None:
        """The work that all the stages to come expect."""
        self._total = total

    def begin(self, stage: str, expected: float = 0) -> None:
        self._before += self._expected
        self._stage, self._expected, self._work = stage, expected, 0
        self._pace.pause()
        self.tick()

    def expect(self, work: float) -> None:
        """The stage has found this much still to do, which the plan did not count."""
        more = self._work + work - self._expected
        self._expected += more
        self._total += more

    def tick(self, gradients: int = 0, forwards: int = 0) -> None:
        """Record work, and raise OutOfTime once the deadline has passed."""
        now, work = time.monotonic(), gradients + FORWARD * forwards
        self.gradients += gradients
        self.forwards += forwards
        self._work += work
        if self._timeout is not None and now - self._start > self._timeout:
            raise OutOfTime(self._timeout)
        if work:
            self._pace.record(now, work)
        if self._progress:
            done = self._before + min(self._work, 0.98 * self._expected)
            self._progress(self._stage, min(done / self._total, 0.99) if self._total else 0, self._seconds_left())

    def _seconds_left(self) -> float | None:
        if not self._total or (pace := self._pace.seconds_a_unit()) is None:
            return None
        in_stage = max(self._expected - self._work, _OVERRUN * self._work)
        later = max(self._total - self._before - self._expected, 0)  # a second look goes beyond the plan
        return pace * (in_stage + later)


class _Pace:
    """How long work has lately taken, from one batch to the next. A stage's set-up and a stall will not recur."""

    _BATCHES, _FEWEST, _SECONDS = 200, 3, 1.5  # the batches that count, and the least that make an estimate
    _STALL = 4  # times the median pace

    def __init__(self) -> None:
        self._batches: deque[tuple[float, float]] = deque(maxlen=self._BATCHES)  # seconds, work
        self._last: float | None = None
        self._timed = 0.0

    def pause(self) -> None:
        self._last = None

    def record(self, now: float, work: float) -> None:
        if self._last is not None:
            self._batches.append((now - self._last, work))
            self._timed += now - self._last
        self._last = now

    def seconds_a_unit(self) -> float | None:
        if len(self._batches) < self._FEWEST or self._timed < self._SECONDS:
            return None
        slowest = self._STALL * statistics.median(seconds / work for seconds, work in self._batches)
        spent = sum(min(seconds, slowest * work) for seconds, work in self._batches)
        return spent / sum(work for _, work in self._batches)
