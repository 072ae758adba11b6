"""Whole fits of models that are not bundled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from tests.support import codes, run, summary, write

PREDATORS = """
    title = "Hares and lynxes"
    [parameters]
    birth = { lower = 0, default = "between(0.2, 2)" }
    predation = { lower = 0, default = "between(0.005, 0.1)" }
    death = { lower = 0, default = "between(0.2, 2)" }
    growth = { lower = 0, default = "between(0.005, 0.1)" }
    hares0 = { lower = 0, default = "between(2, 100)" }
    lynxes0 = { lower = 0, default = "between(2, 100)" }
    [states]
    hares = "hares0"
    lynxes = "lynxes0"
    [flows]
    born = { to = "hares", rate = "birth * hares" }
    eaten = { from = "hares", rate = "predation * hares * lynxes" }
    raised = { to = "lynxes", rate = "growth * hares * lynxes" }
    dead = { from = "lynxes", rate = "death * lynxes" }
"""
PELTS = """
    [data]
    file = "data.csv"
    [observe]
    hare = { kind = "current", of = "hares", noise = "lognormal" }
    lynx = { kind = "current", of = "lynxes", noise = "lognormal" }
    [forecast]
    until = 1925
"""
RELAXING = """
    [parameters]
    level = { lower = 0, default = "lognormal(2, 1)" }
    speed = { lower = 0 }
    [states]
    y = 1
    [flows]
    pull = { to = "y", rate = "speed * (level * (2 + sin(t)) - y)" }
"""


@pytest.mark.slow
def test_predators_and_prey_in_years_with_two_series(tmp_path):
    truth = {"birth": 0.55, "predation": 0.028, "death": 0.8, "growth": 0.024, "hares0": 33, "lynxes0": 6}
    years = np.arange(1900, 1921)

    def field(_, y):
        return [(0.55 - 0.028 * y[1]) * y[0], (0.024 * y[0] - 0.8) * y[1]]

    populations = solve_ivp(field, (1900, 1920), [33, 6], t_eval=years, rtol=1e-10).y
    pelts = populations * np.random.default_rng(0).lognormal(0, 0.2, (2, 21))
    pelts[1, 7] = np.nan
    data = pd.DataFrame({"year": years, "hare": pelts[0], "lynx": pelts[1]})
    result = run(write(tmp_path, PELTS, model=PREDATORS, data=data))
    assert result.verdict["sampling"] == "pass"
    for name, value in {**truth, "hare_sigma": 0.2, "lynx_sigma": 0.2}.items():
        assert abs(summary(result)["mean"][name] - value) < 3 * summary(result).sd[name] < value, name
    assert list(result.forecast[result.forecast.series == "lynx"].time) == list(range(1900, 1926))
    assert result.forecast.date.isna().all()
    assert "data" in codes(result)


def test_conjugate_posterior_with_an_ordered_prior_beside_it(tmp_path):
    model = """
        kind = "recurrence"
        [parameters]
        rate = { lower = 0, default = "gamma(3, 2)" }
        below = { default = "uniform(0, rate)" }
        above = { lower = "rate", default = "exponential(1)" }
        [states]
        x = 0
        [flows]
        arrivals = { to = "x", rate = "rate" }
        [outputs]
        share = "below / rate"
        excess = "above - rate"
        [coordinates]
        below = "below - rate / 2"
    """
    text = '[data]\nfile = "data.csv"\n[observe]\nn = { kind = "new", of = "arrivals", noise = "poisson" }\n[sampler]\ness = 3000'
    table = summary(run(write(tmp_path, text, model=model, data="t,n\n1,4\n2,0\n3,7\n4,3\n")))
    exact_posteriors = {
        "rate": stats.gamma(3 + 14, scale=1 / 6),
        "share": stats.uniform(),
        "excess": stats.expon(),
    }
    for name, exact in exact_posteriors.items():
        assert abs(table["mean"][name] - exact.mean()) < 4 * exact.std() / np.sqrt(table.ess_bulk[name]), name
        assert table.sd[name] == pytest.approx(exact.std(), rel=0.1), name


def fit_relaxing(tmp_path, speed, *settings):
    """Fit a state that relaxes towards a sine wave. A higher `speed` makes the ODE stiffer."""
    times = np.arange(1, 13)
    exact = solve_ivp(lambda t, y: speed * (10 * (2 + np.sin(t)) - y), (0, 12), [1], "Radau", times, rtol=1e-9).y[0]
    data = pd.DataFrame({"t": times, "y": exact + np.random.default_rng(0).normal(0, 0.05, 12)})
    text = f"""
        start = 0
        [data]
        file = "data.csv"
        [observe]
        y = {{ kind = "current", of = "y", noise = "normal", sigma = 0.05 }}
        [parameters]
        speed = {speed}
    """
    return run(write(tmp_path, text, model=RELAXING, data=data), *settings)


def assert_finds_the_true_level(result):
    assert result.verdict["sampling"] == "pass"
    assert abs(summary(result)["mean"]["level"] - 10) < 3 * summary(result).sd["level"] < 0.03


@pytest.mark.slow
def test_the_step_is_refined_where_one_a_day_is_too_coarse(tmp_path):
    assert_finds_the_true_level(fit_relaxing(tmp_path, 3))
    result = fit_relaxing(tmp_path, 3, "solver.method='fixed'")
    assert_finds_the_true_level(result)
    assert "fixed" in result.record["solver"]
    assert "1 fixed" not in result.record["solver"]
    forced = fit_relaxing(tmp_path, 3, "solver.substeps=1")
    assert (forced.verdict["sampling"], codes(forced, "fail")) == ("fail", ["solver_error"])


@pytest.mark.slow
def test_a_stiff_model_falls_back_on_the_stiff_solver(tmp_path):
    result = fit_relaxing(tmp_path, 1e5)
    assert_finds_the_true_level(result)
    assert result.record["solver_method"] == "stiff"


@pytest.mark.slow
def test_the_adaptive_solver_can_be_chosen(tmp_path):
    result = fit_relaxing(tmp_path, 3, "solver.method='adaptive'")
    assert_finds_the_true_level(result)
    assert "adaptive" in result.record["solver"]
