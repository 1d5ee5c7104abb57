import pytest

from scanner.runtime import clock


def test_the_estimate_ignores_a_stages_set_up(monkeypatch):
    now, seen = [0.0], []
    monkeypatch.setattr(clock.time, "monotonic", lambda: now[0])
    timer = clock.Clock(progress=lambda *update: seen.append(update))
    timer.plan(1000)
    timer.begin("additive", 1000)
    for now[0] in (60.0, 62.0):
        timer.tick(gradients=100)
    assert seen[-1] == ("additive", 0.2, pytest.approx(16))


def test_slow_checks_give_an_estimate_before_the_search_begins(monkeypatch):
    now, seen = [0.0], []
    monkeypatch.setattr(clock.time, "monotonic", lambda: now[0])
    timer = clock.Clock(progress=lambda *update: seen.append(update[2]))
    timer.plan(1000)
    timer.begin("checking")
    for now[0] in (0.0, 10.0, 20.0):
        timer.tick(forwards=20)
    assert seen == [None, None, None, pytest.approx(1500)]
