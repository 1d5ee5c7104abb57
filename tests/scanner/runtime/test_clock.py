import pytest

from scanner.runtime import clock


class Scan:
    """A clock whose time passes only when a test says so."""

    def __init__(self):
        self.now, self.updates = 0.0, []

    def batches(self, count, seconds=1.0, **work):
        for _ in range(count):
            self.now += seconds
            self.clock.tick(**work)

    @property
    def left(self):
        return self.updates[-1][2]


@pytest.fixture
def scan(monkeypatch):
    scan = Scan()
    monkeypatch.setattr(clock.time, "monotonic", lambda: scan.now)
    scan.clock = clock.Clock(progress=lambda *update: scan.updates.append(update))
    scan.clock.plan(1000)
    return scan


def test_the_estimate_waits_for_a_few_batches_and_ignores_a_stages_set_up(scan):
    scan.clock.begin("additive", 1000)
    scan.batches(1, seconds=60, gradients=10)
    scan.batches(2, gradients=10)
    assert scan.left is None
    scan.batches(1, gradients=10)
    assert scan.updates[-1] == ("additive", 0.04, pytest.approx(96))


def test_one_stall_is_not_taken_for_the_pace(scan):
    scan.clock.begin("probe", 1000)
    scan.batches(5, gradients=10)
    scan.batches(1, seconds=100, gradients=10)
    assert 94 <= scan.left < 2 * 94


def test_the_checks_set_the_pace_and_may_add_their_own_work(scan):
    scan.clock.begin("checking")
    scan.batches(4, forwards=30)
    assert scan.left == pytest.approx(100, rel=0.01)
    scan.clock.expect(2000)
    scan.batches(1, forwards=30)
    assert scan.left == pytest.approx(299)
    scan.clock.begin("patch", 1000)
    assert scan.left == pytest.approx(100)


def test_work_beyond_the_plan_still_has_time_left(scan):
    scan.clock.begin("patch", 1000)
    scan.batches(20, gradients=100)
    assert scan.left > 0
    scan.clock.begin("patch", 1000)
    assert scan.updates[-1] == ("patch", 0.99, pytest.approx(10))
