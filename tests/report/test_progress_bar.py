"""Test what the command line shows of the sampler's estimates, on a terminal and in a log."""

import math
from types import SimpleNamespace

import pytest

from calib.report import progress_bar
from calib.report.progress_bar import ProgressBar


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress_bar, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.fixture
def terminal(monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)


def test_a_terminal_shows_the_ess_and_the_time_left(terminal, capsys):
    with ProgressBar(quiet=False) as progress:
        progress.begin("Sampling", 100)
        progress.estimate(ess=1234.9, seconds_left=39.2)
    assert "ESS 1,234, about 40 s left" in capsys.readouterr().err


def test_the_ess_lasts_as_long_as_its_stage(terminal, capsys):
    with ProgressBar(quiet=False) as progress:
        progress.begin("Sampling", 100)
        progress.estimate(ess=212, seconds_left=5)
        progress.begin("Sampling", 200)
        progress.begin("Forecasting")
    before, _, after = capsys.readouterr().err.partition("Forecasting")
    assert "ESS 212" in before
    assert "ESS" not in after


@pytest.mark.parametrize(
    ("ess", "seconds_left", "expected"),
    [
        (399.9, 200, ["Sampling: ESS 399, about 3 min left"]),
        (None, 9000, ["Sampling: about 2.5 h left"]),
        (50, -1, ["Sampling: ESS 50"]),
        (math.nan, math.inf, []),
    ],
)
def test_a_log_gets_an_estimate_only_now_and_then(clock, capsys, ess, seconds_left, expected):
    with ProgressBar(quiet=False) as progress:
        progress.begin("Sampling", 100)
        for clock.now in range(50):
            progress.estimate(ess=ess, seconds_left=seconds_left)
    assert capsys.readouterr().err.splitlines() == ["Sampling...", *expected]


def test_quiet_shows_no_estimate(clock, capsys):
    with ProgressBar(quiet=True) as progress:
        progress.begin("Sampling", 100)
        clock.now = 1000
        progress.estimate(ess=10, seconds_left=10)
    assert not capsys.readouterr().err
