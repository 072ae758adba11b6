"""Ascertainment, reporting delays, day-of-the-week effects and covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from calib import InputError
from calib.dynamics.delays import delay_probabilities
from calib.dynamics.solve import Solver
from calib.forecast.simulate import simulate
from calib.model.delays import Delay
from calib.model.reporting import WEEKDAYS
from calib.posterior.design import split_study
from calib.posterior.posterior import Posterior
from calib.posterior.prior_draws import draw_prior
from tests.support import run, study, summary, trajectory, write

MODEL = """
    kind = "{kind}"
    [parameters]
    r = {{ lower = 0, upper = 1, default = 0.1 }}
    [states]
    y = 1e7
    [flows]
    growth = {{ to = "y", rate = "r * y" }}
"""
PULSE = """
    kind = "recurrence"
    [states]
    y = 0
    [flows]
    events = { to = "y", rate = "50 + 3000 * exp(-((t - 25) / 6)^2)" }
"""
DATES = pd.date_range("2020-03-02", periods=70)  # From a Monday.


def exact_shares(distribution, count):
    """Return the probability of a delay of 0, 1, 2, ... whole days, for an event at a uniform time in its day."""

    def share(day):
        integral, _ = integrate.quad(
            lambda delay: distribution.pdf(delay) * (1 - abs(delay - day)), max(day - 1, 0), day + 1, points=[day]
        )
        return integral

    return np.array([share(day) for day in range(count)])


@pytest.mark.parametrize(
    ("name", "distribution"),
    [
        ("gamma", stats.gamma(7.84, scale=25 / 14)),
        ("gamma", stats.expon(scale=3)),
        ("gamma", stats.gamma(0.25, scale=4)),
        ("gamma", stats.gamma(4 / 9, scale=4.5)),
        ("lognormal", stats.lognorm(0.5, scale=4)),
        ("lognormal", stats.lognorm(1, scale=0.12)),
    ],
)
def test_a_delay_is_its_distribution_censored_to_days(name, distribution):
    shares = delay_probabilities(
        Delay(name, "mean", "sd", 64, 0), {"mean": distribution.mean(), "sd": distribution.std()}, np
    )
    np.testing.assert_allclose(shares, exact_shares(distribution, 65), atol=1e-3)
    assert (shares.sum(), shares @ np.arange(65)) == pytest.approx((1, distribution.mean()), rel=1e-3)


@pytest.mark.parametrize("kind", ["ode", "recurrence"])
def test_the_fit_and_the_forecast_expect_the_observations_that_theory_gives(tmp_path, kind):
    pattern = np.array([2, 1, 1, 1, 1, 0.5, 0.5])
    text = f"""
        [data]
        file = "data.csv"
        [observe.cases]
        kind = "new"
        of = "growth"
        noise = "poisson"
        fraction = 0.3
        weekday = {[*map(float, 10 * pattern)]}
        delay = {{ mean = 6, sd = 3 }}
    """
    path = write(
        tmp_path, text, model=MODEL.format(kind=kind), data=pd.DataFrame({"date": DATES, "cases": 1000 + np.arange(70)})
    )
    result = run(path)
    events = trajectory(result, "growth").to_numpy()[-84:-14]
    # Under steady growth, a delay scales the count by its Laplace transform. The default start makes it steady.
    growth = 0.1 if kind == "ode" else np.log(1.1)
    delay_factor = exact_shares(stats.gamma(4, scale=1.5), 60) @ np.exp(-growth * np.arange(60))
    expected = 0.3 * np.tile(pattern, 10) * events * delay_factor
    np.testing.assert_allclose(result.forecast["mean"][:70], expected, rtol=2e-3)
    made = study(path, "parameters.r='uniform(0, 0.2)'")
    posterior = Posterior(*split_study(made, draw_prior(made.system, 10, np.random.default_rng(0))))
    np.testing.assert_allclose(
        posterior.pointwise(np.zeros((1, 1)))[0].mean[0], result.forecast["mean"][:70], rtol=2e-4
    )


def test_a_change_in_ascertainment_within_a_day_holds_from_its_time_on(tmp_path):
    model = """
        [parameters]
        size = { default = 100 }
        [states]
        y = 0
        [flows]
        events = { to = "y", rate = "size" }
        [outputs]
        before = "at(cases_fraction, 3.55)"
        after = "at(cases_fraction, 3.61)"
    """
    text = """
        start = 2020-03-01
        [data]
        file = "data.csv"
        [observe]
        cases = { kind = "new", of = "events", noise = "poisson", fraction = true }
        [schedules.cases_fraction]
        values = [0.2, 0.8]
        changes = [3.6]
    """
    path = write(tmp_path, text, model=model, data=pd.DataFrame({"date": DATES[:6], "cases": [25, 9, 23, 70, 88, 74]}))
    expected = np.array([20, 20, 20, 80, 80, 80])
    result = run(path)
    np.testing.assert_allclose(result.forecast["mean"][:6], expected, rtol=0.03)
    assert list(summary(result)["mean"][["before", "after"]]) == [0.2, 0.8]
    made = study(path, "parameters.size='normal(100, 1)'")
    posterior = Posterior(*split_study(made, draw_prior(made.system, 10, np.random.default_rng(0))))
    np.testing.assert_allclose(posterior.pointwise(np.array([[100.0]]))[0].mean[0], expected)


def test_a_delay_that_changes_from_a_date_applies_only_to_later_events(tmp_path):
    text = """
        start = 2020-03-02
        [data]
        file = "data.csv"
        [parameters]
        wait = 8
        [observe]
        cases = { kind = "new", of = "events", noise = "poisson", delay = { mean = "wait", sd = 2, longest = 32 } }
        [scenarios]
        quicker = { wait = 4, from = 2020-03-22 }
    """
    data = pd.DataFrame({"date": DATES[:20], "cases": 50 + np.arange(20) % 3})
    made = study(write(tmp_path, text, model=PULSE, data=data))
    outcome = simulate(made, "quicker", draw_prior(made.system, 1, np.random.default_rng(0)), Solver())
    events = outcome.series["events"][0]
    later = np.arange(34) >= 20
    slow, quick = (exact_shares(stats.gamma(mean**2 / 4, scale=4 / mean), 33) for mean in (8, 4))
    expected = np.convolve(events * ~later, slow) + np.convolve(events * later, quick)
    np.testing.assert_allclose(outcome.measured["cases"][0], expected[:34], rtol=5e-3, atol=0.01)


@pytest.mark.slow
def test_ascertainment_delay_and_weekday_effects_are_estimated(tmp_path):
    pattern = np.array([1.4, 1.2, 1.1, 1.1, 1, 0.8, 0.4])
    days = np.arange(70)
    delayed = np.convolve(50 + 3000 * np.exp(-(((days - 25) / 6) ** 2)), exact_shares(stats.gamma(4, scale=2), 70))[:70]
    cases = np.random.default_rng(1).poisson(0.4 * delayed * np.tile(pattern, 10))
    text = """
        start = 2020-03-02
        [data]
        file = "data.csv"
        [observe.cases]
        kind = "new"
        of = "events"
        noise = "poisson"
        fraction = true
        weekday = true
        delay = { mean = "between(2, 30)", sd = "between(1, 15)" }
        [scenarios.better]
        from = 2020-05-11
        cases_fraction = "2 * baseline(cases_fraction)"
    """
    result = run(write(tmp_path, text, model=PULSE, data=pd.DataFrame({"date": DATES, "cases": cases})))
    table = summary(result)
    assert result.verdict["sampling"] == "pass"
    truths = {"fraction": 0.4, "delay_mean": 8, "delay_sd": 4, **dict(zip(WEEKDAYS, pattern, strict=True))}
    for key, truth in truths.items():
        assert abs(table["mean"][f"cases_{key}"] - truth) < 3.5 * table.sd[f"cases_{key}"] < 0.2 * truth, key
    means = result.forecast.pivot(index="time", columns="scenario", values="mean")
    assert means.better.iloc[:70].equals(means.baseline.iloc[:70])
    assert means.better.iloc[-1] / means.baseline.iloc[-1] == pytest.approx(
        1 + stats.gamma(4, scale=2).cdf(13.5), abs=0.04
    )


@pytest.mark.parametrize("kind", ["ode", "recurrence"])
def test_a_schedule_reads_a_column(tmp_path, kind):
    text = """
        start = 2020-03-01
        [data]
        file = "data.csv"
        [schedules.r]
        column = "percent / 100"
        [forecast]
        until = 2020-03-07
        [scenarios]
        half = { r = "baseline(r) / 2", from = 2020-03-04 }
        other = { from = 2020-03-04, schedules.r.column = "plan" }
    """
    data = "date,percent,plan\n2020-03-01,10,0\n2020-03-02,20,0\n2020-03-03,,0\n2020-03-04,40,0.1\n2020-03-05,0,0.2\n"
    path = write(tmp_path, text, model=MODEL.format(kind=kind), data=data)
    result = run(path)
    rates = {"baseline": [0.4, 0, 0, 0], "half": [0.2, 0, 0, 0], "other": [0.1, 0.2, 0.2, 0.2]}
    for scenario, later in rates.items():
        expected = np.array([0.1, 0.2, 0.3, *later])
        np.testing.assert_allclose(trajectory(result, "r", scenario), expected)
        factor = np.exp(expected[1:].sum()) if kind == "ode" else np.prod(1 + expected[:-1])
        assert trajectory(result, "y", scenario)[6] == pytest.approx(1e7 * factor, rel=1e-6)
    notes = " ".join(finding["message"] for finding in result.findings)
    assert "r: the last value, of 5 March 2020" in notes
    assert "r: 1 time(s) with no value" in notes
    with pytest.raises(InputError, match="above its upper bound of 1 on 1 March 2020"):
        study(path, "schedules.r.column='percent'")


def test_a_fit_follows_a_covariate(tmp_path):
    model = 'kind = "ode"\n[parameters]\nsize = { lower = 0, default = "between(1, 100)" }\n[schedules.m]\ncolumn = "mobility"\n[states]\ny = 0\n[flows]\nevents = { to = "y", rate = "size * m" }'
    data = pd.DataFrame({"date": DATES[:6], "cases": [5, 9, 3, 0, 8, 4], "mobility": [1, 2, 0.5, 0.1, 2, 1]})
    made = study(
        write(
            tmp_path,
            '[data]\nfile = "data.csv"\n[observe]\ncases = { kind = "new", of = "events", noise = "poisson" }',
            model=model,
            data=data,
        )
    )
    posterior = Posterior(*split_study(made, draw_prior(made.system, 10, np.random.default_rng(0))))
    np.testing.assert_allclose(posterior.pointwise(np.log([[4.0]]))[0].mean[0], 4 * data.mobility)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("fraction=1.5", "upper bound of 1"),
        ("weekday=[1, 2]", "seven numbers"),
        ("weekday=true", "same day of the week"),
        ("delay={mean=0,sd=1}", "above 0"),
        ("delay={mean=5}", "sd is missing"),
        ("delay={mean=5,sd=2,longest=6}", "longer than 6 days"),
        ("delay={mean='y',sd=2}", "one number"),
        ("delay={mean=5,sd=2,distribution='gama'}", 'Did you mean "gamma"'),
        ("delay={mean=5,sdd=2}", 'Did you mean "sd"'),
    ],
)
def test_a_mistake_in_the_reporting_is_explained(tmp_path, setting, words):
    text = '[data]\nfile = "data.csv"\n[observe.cases]\nkind = "new"\nof = "events"'
    path = write(
        tmp_path, text, model=PULSE, data=pd.DataFrame({"date": DATES[::7], "cases": [5, 9, 3, 1, 8, 4, 7, 2, 6, 5]})
    )
    with pytest.raises(InputError, match=words):
        study(path, f"observe.cases.{setting}")
